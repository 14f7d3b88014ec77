/** No answer at all is an empty one. */
export type Answer = string | number | null | undefined;

export interface CaseOptions {
  caseSensitive?: boolean;
}

const textOf = (answer: Answer) => String(answer ?? "").normalize("NFC");
/** Through upper case, so that ß and ss, or ς and σ, are the same. */
const folded = (answer: Answer) =>
  textOf(answer).toLowerCase().toUpperCase().toLowerCase().replaceAll("ς", "σ").normalize("NFC");
const asScore = (holds: boolean) => (holds ? 1 : 0);

const WORD = String.raw`[\p{L}\p{N}\p{M}_]`;
/** A minus or a point counts before a number, unless it only joins it to a word, as in COVID-19. */
const LEAD = String.raw`(?:(?<!${WORD})-)?(?:(?<!${WORD}|\.)\.)?`;
const TOKEN = new RegExp(
  String.raw`${LEAD}\p{Nd}+(?:[.,/:]\p{Nd}+)*${WORD}*|${WORD}+#?|[\p{Sm}\p{So}]`,
  "gu",
);
const NUMBER = new RegExp(
  String.raw`${LEAD}(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?(?:[eE][+-]?\d+)?`,
  "u",
);
const ARTICLES = new Set(["a", "an", "the"]);

function tokensOf(answer: Answer): string[] {
  const text = folded(answer).replaceAll("−", "-").trim();
  const tokens: string[] = text.match(TOKEN) ?? (text ? [text] : []);
  // In "vitamin A" and "A, B" it is a letter and no article.
  return tokens.filter((token, index) => !ARTICLES.has(token) || /^\p{L}?$/u.test(tokens[index + 1] ?? ""));
}

/** Lower case, without punctuation or articles. Signs, decimal points and symbols stay. */
export function normalize(answer: Answer): string {
  return tokensOf(answer).join(" ");
}

/** Without `normalizeText`, only case and the space around the two are ignored. */
export function exactMatch(answer: Answer, expected: Answer, { normalizeText = true } = {}): number {
  const prepare = normalizeText ? normalize : (text: Answer) => folded(text).trim();
  return asScore(prepare(answer) === prepare(expected));
}

export function containsAll(
  answer: Answer,
  parts: readonly string[],
  { caseSensitive }: CaseOptions = {},
): number {
  const prepare = caseSensitive ? textOf : folded;
  const text = prepare(answer);
  return asScore(parts.every((part) => text.includes(prepare(part))));
}

export function contains(answer: Answer, part: string, options?: CaseOptions): number {
  return containsAll(answer, [part], options);
}

export function containsAny(answer: Answer, parts: readonly string[], options?: CaseOptions): number {
  return asScore(parts.some((part) => contains(answer, part, options)));
}

/** Every script's digits stand in rows of ten, from zero up. */
function asciiDigit(digit: string): string {
  const code = digit.codePointAt(0) ?? 0;
  let zero = code;
  while (/\p{Nd}/u.test(String.fromCodePoint(zero - 1))) zero--;
  return String((code - zero) % 10);
}

/** These spellings are ambiguous inside a sentence, so they count only as a whole answer: `1/2`, `3,5` and `1 250`. */
const WHOLE = /^(-?\d+)\/(\d+)$|^(-?\d+,\d{1,2}|-?0,\d{3})$|^(-?\d{1,3}(?: \d{3})+(?:\.\d+)?)$/;

/** The first number in an answer, as JavaScript spells it. */
function numberIn(answer: Answer): string | undefined {
  const text = textOf(answer)
    .replaceAll("−", "-")
    .replace(/(?![0-9])\p{Nd}/gu, asciiDigit)
    // A currency sign may follow the minus. LaTeX escapes the dollar, and has its own ways to group digits.
    .replace(/-\\?\p{Sc}(?=\.?\d)/gu, "-")
    .replace(/(?<=\d)(?:\{,\}|,?\\[,!]|[\u00a0\u2009\u202f])(?=\d{3}(?!\d))/g, ",");
  const [, numerator, denominator, decimal, spaced] = WHOLE.exec(text.trim().replace(/\.$/, "")) ?? [];
  if (numerator) return String(Number(numerator) / Number(denominator));
  return decimal?.replace(",", ".") ?? (spaced ?? NUMBER.exec(text)?.[0])?.replace(/[, ]/g, "");
}

/** Whether the first number in the answer is within `tolerance` of `expected`. A bigint is compared digit for digit. */
export function numericMatch(answer: Answer, expected: number | bigint, { tolerance = 0 } = {}): number {
  const wanted = Number(expected);
  if ((typeof expected !== "bigint" && !Number.isFinite(expected)) || !(tolerance >= 0)) {
    throw new RangeError("numericMatch needs a finite number to expect, and a tolerance of 0 or more.");
  }
  const found = numberIn(answer);
  const [, digits] = /^(-?\d{1,10000})(?:\.0+)?$/.exec(found ?? "") ?? [];
  if (typeof expected === "bigint" && digits)
    return asScore(Math.abs(Number(BigInt(digits) - expected)) <= tolerance);
  // In binary, 1.1 - 1 is a little over 0.1.
  const rounding = tolerance && Number.EPSILON * (Math.abs(wanted) + tolerance) * 2;
  return asScore(Math.abs(Number(found) - wanted) <= tolerance + rounding);
}

/** The F1 score of the two texts' normalised words, from 0 to 1. */
export function f1(answer: Answer, reference: Answer): number {
  const [given, wanted] = [tokensOf(answer), tokensOf(reference)];
  const left = new Map<string, number>();
  for (const token of wanted) left.set(token, (left.get(token) ?? 0) + 1);
  let shared = 0;
  for (const token of given) {
    const count = left.get(token) ?? 0;
    left.set(token, count - 1);
    if (count > 0) shared++;
  }
  return shared && (2 * shared) / (given.length + wanted.length);
}

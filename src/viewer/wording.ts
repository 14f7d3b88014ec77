import { formatDollars } from "../format.js";

/** Stands where there is no number. */
export const NONE = "–";

const COUNT = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

export const countText = (count: number): string => COUNT.format(count);
export const compactText = (count: number | undefined): string => (count ? COMPACT.format(count) : NONE);
export const counted = (count: number, noun: string, plural = `${noun}s`): string =>
  `${countText(count)} ${count === 1 ? noun : plural}`;

/** To so many digits, or more where a near miss such as 0.99999 would read as a whole number. */
export function scoreText(score: number | null | undefined, digits = 6): string {
  if (score == null) return NONE;
  const size = Math.abs(score);
  if (size >= 1e15 || (size > 0 && size < 1e-4))
    return score.toExponential(digits - 1).replace(/\.?0*e/, "e");
  if (size >= 10 ** (digits - 1)) return String(Math.round(score));
  const rounded = Number(score.toPrecision(digits));
  const isNearMiss = Number.isInteger(rounded) && rounded !== score && size < 10 && digits < 10;
  return isNearMiss ? scoreText(score, digits + 1) : String(rounded);
}

/** A mean and its standard error, to the same places, so that a column of them lines up. */
export function meanText(mean: number, error: number | null): [mean: string, error?: string] {
  const size = Math.abs(mean);
  const usual = Math.max(0, 3 - Math.floor(Math.log10(Math.max(1, size))));
  const places = error && error > size * 1e-9 ? Math.max(usual, Math.ceil(-Math.log10(error))) : usual;
  const fixed = mean.toFixed(Math.min(places, 20));
  const isNearMiss = size < 10 && Number.isInteger(Number(fixed)) && Number(fixed) !== mean;
  if (isNearMiss || places > 12 || Math.max(size, error ?? 0) >= 1e15)
    return [scoreText(mean, 4), error === null ? undefined : scoreText(Number(error.toPrecision(2)))];
  return [fixed, error?.toFixed(places)];
}

export function percentText(share: number | undefined): string {
  if (share === undefined) return NONE;
  const percent = Number((share * 100).toFixed(1));
  if (percent === 0 && share > 0) return "<0.1%";
  return percent === 100 && share < 1 - 1e-9 ? ">99.9%" : `${percent}%`;
}

export function durationText(seconds: number | undefined): string {
  if (seconds === undefined) return NONE;
  if (seconds < 0.9995) return `${Math.round(Math.max(0, seconds) * 1000)} ms`;
  if (seconds < 59.95) return `${Number(seconds.toFixed(1))} s`;
  const whole = Math.round(seconds);
  const [large, size, small, part] =
    whole < 3600 ? ["min", 60, "s", 1] : whole < 86_400 ? ["h", 3600, "min", 60] : ["d", 86_400, "h", 3600];
  const rest = Math.floor((whole % size) / part);
  return `${Math.floor(whole / size)} ${large}${rest ? ` ${rest} ${small}` : ""}`;
}

export const secondsBetween = (start: string, end?: string): number =>
  ((end ? Date.parse(end) : Date.now()) - Date.parse(start)) / 1000;

export const bytesText = (bytes: number): string => `${Number((bytes / 2 ** 30).toFixed(1))} GiB`;

/** The random part of an id, as short as the command line shows it. */
export const shortId = (id: string): string => id.replace(/^[a-z]+-([0-9a-f]{10})[0-9a-f]{10}$/, "$1");

/** Indenting costs the square of the depth. */
export const isShallow = (value: unknown, room = 32): boolean =>
  typeof value !== "object" ||
  (room > 0 && Object.values(value ?? {}).every((child) => isShallow(child, room - 1)));

export function valueText(value: unknown, indent?: number): string {
  if (typeof value === "string") return value;
  return isShallow(value) ? (JSON.stringify(value, null, indent) ?? "") : "[nested too deeply to show]";
}

/** `model=gpt-5 temperature=1`, from a variant's JSON. */
export function variantText(key: string): string {
  const pairs = Object.entries(JSON.parse(key || "{}"));
  return pairs.map(([name, value]) => `${name}=${valueText(value)}`).join(" ") || "default";
}

/** Control and format characters, but for tabs, line feeds and the joiners that scripts and emoji need. */
const HIDDEN = /(?![\t\n\u200c\u200d])[\p{Cc}\p{Cf}\u2028\u2029]/gu;
const NAMES: Record<string, string> = { "\x1b": "ESC", "\r": "CR" };

/** Gives each character that could hide or reorder text a mark that can be seen. */
export function visible(text: string): string {
  return text.replace(HIDDEN, (character) => {
    const code = character.codePointAt(0) as number;
    return `⟨${NAMES[character] ?? `U+${code.toString(16).toUpperCase().padStart(4, "0")}`}⟩`;
  });
}

export const oneLine = (text: string): string =>
  visible(
    text
      .slice(0, 300)
      .replace(/[\t\n\r ]+/g, " ")
      .trim(),
  );

export const costText = (cost: number | undefined): string =>
  cost === undefined ? NONE : formatDollars(cost);

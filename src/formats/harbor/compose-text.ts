// These functions parse a compose file's values: variables, commands and ports.

export interface Lookup {
  find(name: string): string | undefined;
  /** Returns the text to use for a variable that has no value and no default, or throws. */
  missing(name: string, isRequired: boolean): string;
}

/** Where the brace that is open at `start` closes, or -1. */
function closingBrace(text: string, start: number): number {
  for (let [index, depth] = [start, 1]; index < text.length; index++) {
    if (text[index] === "{") depth++;
    if (text[index] === "}" && --depth === 0) return index;
  }
  return -1;
}

/** Expands `$NAME`, `${NAME}`, `${NAME:-default}`, `${NAME:?}`, `${NAME:+other}` and `$$`. A value is not expanded again. */
export function interpolate(text: string, lookup: Lookup, room = 16): string {
  const marks = /\$(?:\$|([A-Za-z_]\w*)|\{([A-Za-z_]\w*)(?:(:?)([-?+])|(?=\})))/g;
  let [done, from] = ["", 0];
  for (let found = marks.exec(text); found; found = marks.exec(text)) {
    const [, bare, braced, colon, operator] = found;
    const end = braced ? closingBrace(text, marks.lastIndex) : marks.lastIndex - 1;
    if (end < 0 || room === 0) break;
    const operand = text.slice(marks.lastIndex, end);
    const name = bare ?? braced;
    const value = name && lookup.find(name);
    const isSet = colon ? Boolean(value) : value !== undefined;

    done += text.slice(from, found.index);
    if (!name) done += "$";
    else if (operator === "+") done += isSet ? interpolate(operand, lookup, room - 1) : "";
    else if (isSet) done += value;
    else
      done +=
        operator === "-" ? interpolate(operand, lookup, room - 1) : lookup.missing(name, operator === "?");
    from = marks.lastIndex = end + 1;
  }
  return done + text.slice(from);
}

/** Splits a command as a shell would, without expanding anything. Returns undefined if a quote is left open. */
export function shellWords(line: string): string[] | undefined {
  const words: string[] = [];
  let isInWord = false;
  for (const [, space, single, double, escaped, open, plain] of line.matchAll(
    /(\s+)|'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)|(['"\\])|([^\s'"\\]+)/gs,
  )) {
    if (open) return undefined;
    const piece = single ?? double?.replace(/\\(["\\$`])/g, "$1") ?? escaped ?? plain ?? "";
    if (!space) words.push((isInWord ? words.pop() : "") + piece);
    isInWord = !space;
  }
  return words;
}

/** The container's TCP ports in `8080:80`, `127.0.0.1:5432:5432` or `9000-9002/tcp`. */
export function portsOf(entry: string): number[] | undefined {
  const [, first, last = first, protocol] =
    /(?:^|:)(\d{1,5})(?:-(\d{1,5}))?(?:\/(\w+))?$/.exec(entry.trim()) ?? [];
  if (!first || Number(last) < Number(first)) return undefined;
  const count = (protocol ?? "tcp") === "tcp" ? Number(last) - Number(first) + 1 : 0;
  return Array.from({ length: count }, (_, index) => Number(first) + index);
}

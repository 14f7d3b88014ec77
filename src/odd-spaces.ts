/** An unusual space where a file's syntax needs a plain one: in the indentation, or beside a `-`, `:` or `=`. */
const MISPLACED = /^[ \t-]*([^\S \t\r]|\u200b)|[:=] ?([^\S \t\r]|\u200b)|([^\S \t\r]|\u200b)[:=]/;

/** Explains a space that text copied from a web page or a chat often has, and that nobody can see. */
export function oddSpaceIn(source: string): string | undefined {
  for (const [index, line] of source.split("\n").entries()) {
    const space = MISPLACED.exec(line)?.slice(1).find(Boolean);
    if (!space) continue;
    const code = space.charCodeAt(0).toString(16).toUpperCase().padStart(4, "0");
    const kind = code === "00A0" ? "a no-break space" : "an unusual space";
    return `Line ${index + 1} has ${kind} (U+${code}). Replace it with a plain space.`;
  }
  return undefined;
}

/** Adds that explanation to a complaint about the file, if it applies. */
export const withOddSpace = (complaint: string, source: string): string =>
  [complaint, oddSpaceIn(source)].filter(Boolean).join("\n");

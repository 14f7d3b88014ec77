import { type Document, isMap, isScalar, visit } from "yaml";

/** Finds the values that YAML reads as something else than the text that they look like. */
export function missingQuotes(document: Document): { offset: number; problem: string }[] {
  const found: ReturnType<typeof missingQuotes> = [];
  visit(document, {
    Pair(_, { key, value }) {
      if (!isScalar(key)) return;
      const note = (problem: string) =>
        found.push({
          offset: key.range?.[0] ?? 0,
          problem: `${key.source} ${problem} Put quotes around it.`,
        });
      const isText = isScalar(value) && value.type === "PLAIN" && typeof value.value === "string";
      // A comment that someone meant has a space after its mark. `#12` and `####` do not.
      if ((isText || (isScalar(value) && value.value === null)) && /^(\d|#)/.test(value.comment ?? ""))
        note('is cut at its "#", where YAML starts a comment.');
      if (isMap(value) && value.flow && isMap(value.items[0]?.key))
        note('starts with "{{", which YAML reads as a map.');
    },
  });
  return found.slice(0, 20);
}

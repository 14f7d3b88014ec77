import fc from "fast-check";
import { expect, test } from "vitest";
import { parseEnvFile } from "../../src/formats/harbor/env-file.js";

const outer = { find: (name) => (name === "OUTER" ? "outside" : undefined), missing: () => "" };
const parse = (text: string) => Object.fromEntries(parseEnvFile(text, "db.env", outer));

test("comments, blank lines, bare names and variables read as in Compose", () => {
  const text =
    "A=1\n   \nNAME=orders\n  # the port\nPORT = 5432 # why\nABSENT\nOUTER\nPASSWORD=ab#cd\nexport B=$A-$OUTER\n# last=comment";
  expect(parse(text)).toEqual({
    A: "1",
    NAME: "orders",
    PORT: "5432",
    OUTER: "outside",
    PASSWORD: "ab#cd",
    B: "1-outside",
  });
});

test("any text survives in double quotes", () => {
  fc.assert(fc.property(fc.string(), (text) => parse(`A="${text.replace(/["\\$]/g, "\\$&")}"\n`).A === text));
});

test.each([
  ['A=1\nB="open\n', "db.env:2: a quote is not closed"],
  ["MY NAME=1\n", "db.env:1: write a variable as NAME=value"],
  [`A=xx\n${"A=$A$A\n".repeat(60)}`, "its variables expand to more than 2 MiB"],
])("a broken file is refused with its line (%#)", (text, message) => {
  expect(() => parse(text)).toThrow(message);
});

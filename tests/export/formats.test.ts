import { parse } from "csv-parse/sync";
import fc from "fast-check";
import { expect, test } from "vitest";
import { csvHeader, csvLine } from "../../src/export/csv.js";
import { jsonLine } from "../../src/export/formats.js";
import { rewardsAmong } from "../../src/export/rewards.js";

const awkward = fc.string({
  unit: fc.constantFrom(..."=+-@＝'\",;\t\r\n \u00a0\u200b\u2028\u0085\\ud0179e./:aé😀"),
  maxLength: 8,
});
const anyText = fc.oneof(awkward, fc.string({ unit: "grapheme" }));
const anyNumber = fc.double({ noNaN: true, noDefaultInfinity: true }).map((value) => value + 0);
/** Each cell as [whether it was quoted, what it holds]. */
const cellsIn = (text: string) => parse(text, { cast: (value, { quoting }) => [quoting, value] });

test("a CSV row reads back with its text as text and its numbers as the same numbers", () => {
  const cell = fc.oneof(anyText, anyNumber, fc.constant(null));
  fc.assert(
    fc.property(fc.array(cell, { minLength: 2 }), (cells) => {
      const [row, ...more] = cellsIn(csvLine(cells));
      const read = row.map(([isQuoted, text]) =>
        isQuoted ? text.replace(/^'/, "") : text ? Number(text) : null,
      );
      expect(more).toEqual([]);
      expect(read.map((value) => value ?? "")).toEqual(cells.map((value) => value ?? ""));
    }),
  );
});

test("no text comes out as a formula or a number", () => {
  fc.assert(
    fc.property(anyText, (text) => {
      const [[[, shown]]] = cellsIn(csvLine([text, 1]));
      expect(shown).not.toMatch(/^[\s\u200b]*[=+\-@＝]|^[\t\r]/);
      if (shown.trim() !== "") expect(Number(shown)).toBeNaN();
    }),
    { numRuns: 2000 },
  );
});

test("text that a spreadsheet would convert is marked, and other text and negative numbers are not", () => {
  for (const text of [
    "=1+1",
    " @SUM(A1)",
    "-3",
    "007",
    "1e5",
    "3/4",
    "50%",
    "$5",
    "SEPT2",
    "9 pm",
    "true",
    "#N/A",
  ])
    expect(csvLine([text])).toBe(`"'${text}"\r\n`);
  for (const text of ["2 tests failed", "a=b", "3fa85f64", "May", "[1,2]", "gpt-5"])
    expect(csvLine([text])).toBe(`"${text}"\r\n`);
  expect(csvLine([-0.5, null, 0, false])).toBe("-0.5,,0,FALSE\r\n");
});

test("a cell is no longer than a spreadsheet holds, and a variant's key stays in its column", () => {
  expect(cellsIn(csvLine(["x".repeat(40_000)]))[0][0][1]).toBe(`${"x".repeat(32_000)}[...]`);
  expect(parse(csvHeader(['a,"\n=1']), { bom: true })[0].at(-1)).toBe('variant.a,"\n=1');
});

test("a line of JSON is one line to any reader, and holds no half of a character", () => {
  const broken = fc.string({ unit: fc.constantFrom("\ud83d", "\ude00", "\\", "ud83d", "\\ud", "\u2029") });
  fc.assert(
    fc.property(fc.oneof(anyText, broken), (text) => {
      const line = jsonLine({ text });
      expect(line.split(/[\n\r\u0085\u2028\u2029]/)).toHaveLength(2);
      expect(JSON.parse(line).text).toBe(text.toWellFormed());
    }),
  );
});

function rewardsOf(groups: (number | null)[][], direction: string) {
  const briefs = groups.map((scores, group) =>
    scores.map((score, index) => ({
      id: `${group}.${index}`,
      taskId: "t",
      group: `g${group}`,
      score,
      status: "success",
      tokens: 0,
    })),
  );
  const rewardOf = rewardsAmong(briefs.flat(), { passes: { t: { direction, score: 1 } } });
  return briefs.map((members) => members.map(rewardOf));
}

test("an advantage is the reward less its own group's mean, in which a null score has no part", () => {
  const score = fc.option(fc.integer({ min: -1000, max: 1000 }).map((value) => value / 8));
  const direction = fc.constantFrom("maximize", "minimize");
  fc.assert(
    fc.property(fc.array(fc.array(score)), direction, (groups, direction) => {
      const sign = direction === "maximize" ? 1 : -1;
      for (const [index, results] of rewardsOf(groups, direction).entries()) {
        const scored = groups[index].filter((score) => score !== null);
        const mean = scored.reduce((sum, score) => sum + score, 0) / scored.length;
        const expected = groups[index].map((score) => ({
          direction,
          reward: score === null ? null : sign * score + 0,
          advantage: score === null ? null : expect.closeTo(sign * (score - mean), 9),
        }));
        expect(results).toEqual(expected);
      }
    }),
  );
});

test("equal scores have no advantage at all, and extreme ones have a finite one", () => {
  fc.assert(
    fc.property(anyNumber, fc.array(anyNumber, { minLength: 1 }), (score, others) => {
      const [equal, mixed] = rewardsOf([Array(7).fill(score), others], "maximize");
      expect(equal.map(({ advantage }) => advantage)).toEqual(Array(7).fill(0));
      expect(mixed.every(({ advantage }) => Number.isFinite(advantage))).toBe(true);
    }),
  );
  const most = Number.MAX_VALUE;
  expect(rewardsOf([[most, -most, -most, -most]], "maximize")[0][0].advantage).toBe(most);
});

import fc from "fast-check";
import { expect, test } from "vitest";
import { passAt, summarize, summarizePages } from "../../src/dispatch/summary.js";

const of = (...groups) =>
  summarize(
    groups.flatMap((scores, group) =>
      scores.map((score) => ({
        task: "t",
        taskId: "t",
        group: String(group),
        status: score === null ? "failed" : "success",
        blame: "grader",
        score,
        tokens: 0,
      })),
    ),
    { passes: { t: { score: 1, direction: "maximize" } } },
  );

test("the mean is that of the scores alone, and is finite", () => {
  fc.assert(
    fc.property(fc.array(fc.option(fc.double({ min: -1e6, max: 1e6, noNaN: true }))), (scores) => {
      const real = scores.filter((score) => score !== null);
      if (real.length === 0) expect(of(scores).mean).toBeNull();
      else expect(of(scores).mean).toBeCloseTo(real.reduce((a, b) => a + b) / real.length, 6);
    }),
  );
  expect(of([1e308, 1e308])).toMatchObject({ mean: 1e308, standardError: 0 });
  expect(of(Array(9).fill(0.1)).mean).toBe(0.1);
});

test("a group has its standard error and pass@k, with failures apart", () => {
  const [group] = of([1, 0, 0, 0, null]).tasks;
  expect(group).toMatchObject({ mean: 0.25, passAtK: { 1: 0.25, 2: 0.5, 4: 1 }, failures: { grader: 1 } });
  expect(group.standardError).toBeCloseTo(0.25, 12);
  expect(of([1]).standardError).toBeNull();
});

test("across tasks, repeats do not shrink the error", () => {
  for (const size of [1, 50])
    expect(of(Array(size).fill(1), Array(size).fill(0)).standardError).toBeCloseTo(0.5, 12);
});

test("pass@k is the share of the draws of k that hold a pass", () =>
  fc.assert(
    fc.property(fc.array(fc.boolean(), { minLength: 1, maxLength: 8 }), fc.nat(), (passes, seed) => {
      const k = 1 + (seed % passes.length);
      const draws = Array.from({ length: 2 ** passes.length }, (_, bits) =>
        passes.filter((_, at) => bits & (1 << at)),
      ).filter(({ length }) => length === k);
      expect(passAt(k, passes.length, passes.filter(Boolean).length)).toBeCloseTo(
        draws.filter((draw) => draw.includes(true)).length / draws.length,
        12,
      );
    }),
  ));

test("the variants of one task are one cluster, and each variant has its own total", () => {
  const briefs = [0, 1].flatMap((score) =>
    ["x", "y"].map((name) => ({
      task: `t/${score}`,
      taskId: "t",
      group: name + score,
      variant: { name },
      status: "success",
      score,
      tokens: 3,
      cost: 0.5,
    })),
  );
  const each = { mean: 0.5, standardError: expect.closeTo(0.5, 12) };
  expect(summarize(briefs, { passes: {} })).toMatchObject({
    ...{ ...each, tokens: 12, cost: 2 },
    variants: ["x", "y"].map((name) => ({ ...each, variant: { name }, tokens: 6, cost: 1 })),
  });
});

test("a summary that is made from pages equals one that is made at once", () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.array(fc.option(fc.integer({ min: -2, max: 2 })), { minLength: 1 })),
      fc.integer({ min: 1, max: 7 }),
      async (tasks, size) => {
        const briefs = tasks.flatMap((scores, row) =>
          scores.map((score) => ({
            task: `t/${row}`,
            taskId: "t",
            group: String(row),
            status: score === null ? "failed" : "success",
            blame: "agent",
            score,
            tokens: 1,
          })),
        );
        async function* pages() {
          for (let start = 0; start < briefs.length; start += size) yield briefs.slice(start, start + size);
        }
        const whole = summarize(briefs, { passes: {} });
        expect(await summarizePages(pages(), { passes: {} }, 2)).toEqual({
          ...whole,
          tasks: whole.tasks.slice(0, 2),
        });
      },
    ),
  ));

import fc from "fast-check";
import { expect, test } from "vitest";
import { summarize } from "../../src/dispatch/summary.js";
import { beats } from "../../src/task/task.js";
import { recordsOf } from "../../src/viewer/figures/best-so-far.js";
import { binningOf, histogramOf } from "../../src/viewer/figures/histogram.js";
import { poolGroups } from "../../src/viewer/figures/pool-groups.js";
import { fractionOf, rangeOf, ticksOf } from "../../src/viewer/figures/scale.js";
import { selectRows } from "../../src/viewer/run/select-rows.js";

const finite = fc.double({ noNaN: true, noDefaultInfinity: true });
const hundredths = fc.integer({ min: -300, max: 300 }).map((count) => count / 100);
const nearlyEqual = fc.integer({ min: 0, max: 4 }).map((steps) => 1 + steps * Number.EPSILON);
const kinds = [finite, hundredths, nearlyEqual, fc.constantFrom(0, 1)];
const graded = fc.oneof(
  ...kinds.map((kind) => fc.array(fc.record({ score: fc.option(kind), tune: fc.boolean() }))),
);
const range = fc.oneof(...kinds.map((kind) => fc.tuple(kind, kind))).map(rangeOf);

test("ticks rise, are few, and cover any range", () => {
  fc.assert(
    fc.property(range, fc.integer({ min: 2, max: 30 }), ([low, high], steps) => {
      const ticks = ticksOf([low, high], steps);
      expect(ticks.every((tick, index) => Number.isFinite(tick) && !(tick <= ticks[index - 1]))).toBe(true);
      expect(ticks.length).toBeGreaterThan(1);
      expect(ticks.length).toBeLessThanOrEqual(steps + 3);
      expect([ticks[0] <= low, ticks.at(-1) >= high]).toEqual([true, true]);
    }),
    { numRuns: 3000 },
  );
  expect(ticksOf([0.03, 0.47], 5)).toEqual([0, 0.1, 0.2, 0.3, 0.4, 0.5]);
});

test("a scale keeps order, and stays within its plot", () => {
  fc.assert(
    fc.property(range, range, (ends, [less, more]) => {
      const places = [0, fractionOf(less, ends), fractionOf(more, ends), 1];
      expect(places.every((place, index) => place >= (places[index - 1] ?? 0))).toBe(true);
    }),
  );
  expect([fractionOf(3, [2, 6]), fractionOf(0, [-Number.MAX_VALUE, Number.MAX_VALUE])]).toEqual([0.25, 0.5]);
});

test("each score is in one bin, a null is in none, and a bin's link selects just what it counts", () => {
  fc.assert(
    fc.property(graded, (rows) => {
      const bins = histogramOf(rows, binningOf(rows));
      const selected = bins.flatMap(({ from, below, count }) => {
        const own = selectRows(rows, { from: String(from), below: below?.toString() }, []);
        expect(own).toHaveLength(count);
        return own;
      });
      expect(new Set(selected).size).toBe(selected.length);
      expect(selected).toHaveLength(rows.filter(({ score }) => score !== null).length);
    }),
  );
  expect(binningOf([{ score: null }, { score: 5 }, { score: 6.01 }]).edges[0]).toBe(5);
});

test("what has no score is last in either order", () => {
  fc.assert(
    fc.property(graded, fc.constantFrom("score", "-score"), (rows, sort) => {
      const scores = rows.map(({ score }) => score);
      const order = scores
        .filter((score) => score !== null)
        .sort((a, b) => (sort === "score" ? a - b : b - a));
      expect(selectRows(rows, { sort }, []).map(({ score }) => score)).toEqual([
        ...order,
        ...scores.filter((score) => score === null),
      ]);
    }),
  );
});

test.each(["maximize", "minimize"])(
  "to %s, a record is a real score that beats all before it",
  (direction) => {
    const counts = ({ score, tune }) => score !== null && !tune;
    fc.assert(
      fc.property(graded, (attempts) => {
        const expected = attempts.filter(
          (attempt, index) =>
            counts(attempt) &&
            attempts
              .slice(0, index)
              .filter(counts)
              .every(({ score }) => beats(direction, attempt.score, score)),
        );
        expect(recordsOf(attempts, direction)).toEqual(expected);
      }),
    );
  },
);

test("groups that are pooled give the figures of the server's own summary", () => {
  const rollouts = fc.array(
    fc.record({
      score: fc.option(hundredths),
      group: fc.constantFrom("a", "b", "c"),
      blame: fc.constantFrom("agent", "grader"),
    }),
  );
  fc.assert(
    fc.property(rollouts, fc.boolean(), (given, hasPass) => {
      const briefs = given.map((each) => ({
        ...each,
        taskId: "t",
        status: each.score === null ? "failed" : "success",
        tokens: 0,
      }));
      const whole = summarize(briefs, { passes: hasPass ? { t: { score: 1, direction: "maximize" } } : {} });
      const near = (value) => (value == null ? value : expect.closeTo(value, 9));
      expect(poolGroups(whole.tasks)).toMatchObject({
        scored: whole.scored,
        mean: near(whole.mean),
        standardError: near(whole.standardError),
        passAt1: near(whole.passAtK[1]),
      });
    }),
  );
});

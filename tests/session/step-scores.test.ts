import fc from "fast-check";
import { expect, test } from "vitest";
import { combineSteps } from "../../src/session/step-scores.js";

const scores = fc.array(fc.double({ min: 0, max: 1, noNaN: true }), { minLength: 1, maxLength: 8 });

/** Plays steps with these scores until one does not unlock the next. */
function play(values: (number | null)[], { stepScores = "mean", least = undefined } = {}) {
  const minRewards = least === undefined ? {} : { reward: least };
  const plan = { stepScores, steps: values.map((_, index) => ({ name: `step-${index}`, minRewards })) };
  for (let [index, earlier] = [0, []]; ; index++) {
    const { grade, unlocksNext } = combineSteps(plan, index, earlier, { score: values[index] });
    expect(grade.metadata.nextStep).toBe(unlocksNext ? `step-${index + 1}` : undefined);
    if (!unlocksNext) return grade;
    earlier = grade.subscores;
  }
}

test("the score is the mean of the steps, or the last one's", () => {
  fc.assert(
    fc.property(scores, (values) => {
      expect(play(values).score).toBeCloseTo(values.reduce((sum, value) => sum + value) / values.length, 12);
      expect(play(values, { stepScores: "final" }).score).toBe(values.at(-1));
    }),
  );
});

test("the first step below its minimum reward is the last one played", () => {
  fc.assert(
    fc.property(scores, (values) => {
      const played = values.slice(0, values.findIndex((value) => value < 0.5) + 1 || undefined);
      expect(play(values, { least: 0.5 }).subscores.map(({ value }) => value)).toEqual(played);
    }),
  );
});

test("a step without a score leaves the task without one", () => {
  expect(play([1, null, 1])).toMatchObject({ score: null, subscores: [{ value: 1 }, { value: null }] });
});

test("steps without names all count", () => {
  const plan = { steps: [{}, {}] };
  const { grade } = combineSteps(plan, 0, [], { score: 0 });
  expect(combineSteps(plan, 1, grade.subscores, { score: 1 }).grade).toMatchObject({
    score: 0.5,
    subscores: [{ name: "step-1" }, { name: "step-2" }],
  });
});

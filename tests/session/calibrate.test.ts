import fc from "fast-check";
import { expect, test } from "vitest";
import { isAsGood } from "../../src/session/calibrate.js";

test.each([
  [[0], [1], "maximize", false],
  [[null], [0], "maximize", false],
  [[0], [null], "maximize", true],
  [[1, 0.5], [1, 1], "maximize", false],
  [[99], [100], "maximize", false],
  [[2.45], [2.5], "maximize", true],
  [[2.55], [2.5], "minimize", true],
  [[3], [2.5], "minimize", false],
])("the scores %j against %j, to %s, lose nothing: %s", (scores, expected, direction, isGood) => {
  expect(isAsGood(scores, expected, direction)).toBe(isGood);
});

test("scores are as good as themselves, and the two directions mirror each other", () => {
  const scores = fc.array(fc.option(fc.double({ min: -9, max: 9, noNaN: true })), {
    minLength: 2,
    maxLength: 2,
  });
  const negated = (list) => list.map((score) => score && -score);
  fc.assert(
    fc.property(scores, scores, (one, other) => {
      expect(isAsGood(one, one, "maximize")).toBe(true);
      expect(isAsGood(one, other, "maximize")).toBe(isAsGood(negated(one), negated(other), "minimize"));
    }),
    { seed: 17 },
  );
});

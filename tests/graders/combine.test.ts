import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { all, any, BashGrader, Grade, Grader, SubScore } from "../../src/index.js";

const part = (value: number, weight = 1, name = "x") => ({ name, value, weight });

test.each([
  [[part(1, 2), part(0, 1)], 0.6666666666666666, [2 / 3, 1 / 3]],
  [[part(1, 0.2), part(0.5, 0.2)], 0.75, [0.5, 0.5]],
  [[part(1, 2), part(1, -0.5)], 0.5, [1, -0.5]],
  [[part(0, 1), part(1, -0.5)], -0.5, [1, -0.5]],
  [[part(1, 1), part(1, 0)], 1, [1, 0]],
  [Array(9).fill(part(1)), 1, Array(9).fill(1 / 9)],
])("%j scores %d", (parts, score, weights) => {
  const grade = Grade.fromSubscores(parts);
  expect(grade.score).toBe(score);
  expect(grade.subscores.map(({ weight }) => weight)).toEqual(weights);
});

test("a grade with nothing to weigh, or a value out of range, is an error", () => {
  for (const parts of [[], [part(1, -1)]])
    expect(() => Grade.fromSubscores(parts)).toThrow("positive weight");
  for (const value of [1.2, Number.NaN, -0.1]) expect(() => new SubScore(part(value))).toThrow("from 0 to 1");
  expect(() => new SubScore(part(1, Number.NaN))).toThrow("finite");
});

test.each([
  ["x x", "x-1 x-2"],
  ["x x x-1", "x-2 x-3 x-1"],
])("the names %s become %s", (given, unique) => {
  const { subscores } = Grade.fromSubscores(given.split(" ").map((name) => part(1, 1, name)));
  expect(subscores.map(({ name }) => name).join(" ")).toBe(unique);
});

test("names end up unique, and the scale of the weights does not matter", () => {
  const parts = fc.array(
    fc.record({
      name: fc.constantFrom("x", "x-1", "x-1-1", "__proto__"),
      value: fc.double({ min: 0, max: 1, noNaN: true }),
      weight: fc.double({ min: 0.001, max: 1000, noNaN: true }),
    }),
    { minLength: 1 },
  );
  const check = (given) => {
    const { score, subscores } = Grade.fromSubscores(given);
    expect(new Set(subscores.map(({ name }) => name)).size).toBe(given.length);
    expect(score >= 0 && score <= 1).toBe(true);
    expect(
      Grade.fromSubscores(given.map((each) => ({ ...each, weight: each.weight * 7 }))).score,
    ).toBeCloseTo(score, 12);
    expect(Grade.fromSubscores(given.map((each) => ({ ...each, value: 1 }))).score).toBe(1);
  };
  fc.assert(fc.property(parts, check));
});

test("gather keeps the order given, and fails if any part does", async () => {
  const slow = sleep(20, { ...part(1, 1, "slow"), metadata: { why: "late" } });
  expect(await Grade.gather(slow, part(0, 1, "ready"))).toMatchObject({
    score: 0.5,
    subscores: [{ name: "slow" }, { name: "ready" }],
    metadata: { slow: { why: "late" } },
  });
  await expect(Grade.gather(part(1), Promise.reject(new Error("down")))).rejects.toThrow("down");
  await expect(Grade.gather(1)).rejects.toThrow(TypeError);
});

test("any takes the best and all the worst, whatever their weights", () => {
  const parts = [part(0.2, 9, "a"), part(0.7, -1, "a")];
  expect(any(1, parts)).toMatchObject({
    name: "Grader_any",
    value: 0.7,
    metadata: { subscores: ["a-1", "a-2"] },
  });
  expect(BashGrader.all(0.5, parts)).toMatchObject({ name: "BashGrader_all", value: 0.2, weight: 0.5 });
  expect(() => all(1, [])).toThrow("at least one");
});

test("a grader records its parameters, and of an object only its kind", async () => {
  class Client {
    key = "secret";
  }
  class Brevity extends Grader {
    computeScore = ({ text }) => ({ value: text.length < 5 ? 1 : 0, metadata: { length: text.length } });
  }
  expect({ ...(await Brevity.grade({ text: "hi", client: new Client(), weight: 2 })) }).toEqual({
    ...{ name: "Brevity", value: 1, weight: 2 },
    metadata: { length: 2, _parameters: { text: "hi", client: "<Client>" } },
  });
});

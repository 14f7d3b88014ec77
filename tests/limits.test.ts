import fc from "fast-check";
import { expect, test } from "vitest";
import { jsonNestsDeeperThan, nestsTooDeep } from "../src/limits.js";
import { combinationsOf, countCombinations } from "../src/variants.js";

test("JSON's depth is the same before and after parsing", () => {
  fc.assert(
    fc.property(fc.json(), fc.nat(4), (json, limit) => {
      expect(jsonNestsDeeperThan(limit, Buffer.from(json))).toBe(nestsTooDeep(JSON.parse(json), limit));
    }),
  );
});

test("variants are counted as they would be made, with the last key changing fastest", () => {
  expect(
    combinationsOf({ a: [1, 2], b: "x", c: [3, 4] }).map((each) => Object.values(each).join("")),
  ).toEqual(["1x3", "1x4", "2x3", "2x4"]);
  const choices = fc.dictionary(fc.string(), fc.uniqueArray(fc.nat(), { minLength: 1, maxLength: 3 }), {
    maxKeys: 4,
  });
  fc.assert(
    fc.property(choices, (variants) => {
      expect(new Set(combinationsOf(variants).map((each) => JSON.stringify(each))).size).toBe(
        countCombinations(variants),
      );
    }),
  );
});

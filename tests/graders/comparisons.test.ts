import fc from "fast-check";
import { expect, test } from "vitest";
import {
  contains,
  containsAll,
  containsAny,
  exactMatch,
  f1,
  normalize,
  numericMatch,
} from "../../src/index.js";

const anyText = fc.oneof(fc.string({ unit: "binary" }), fc.string({ unit: "grapheme" }), fc.string());

test.each([
  ["  The Answer is: 42! ", "answer is 42"],
  ["éa café", "éa café"],
  ["cafe\u0301", "café"],
  ["Vitamin A", "vitamin a"],
  ["It is -3.5.", "it is -3.5"],
  ["हिन्दी", "हिन्दी"],
])("normalize(%j) is %j", (text, normal) => {
  expect(normalize(text)).toBe(normal);
});

test.each([
  ["The Eiffel Tower!", "eiffel tower", 1],
  ["-5", "5", 0],
  ["−5", "-5", 1],
  ["3.14", "3,14", 0],
  [".5", "5", 0],
  ["C++", "C#", 0],
  ["", "A", 0],
  ["", "?", 0],
  ["A", "the", 0],
  ["A", "a.", 1],
  ["1,000", "1000", 0],
  ["don't", "dont", 0],
  ["a_b", "a b", 0],
  ["Café", "cafe", 0],
  ["STRASSE", "Straße", 1],
  ["COVID-19", "covid 19", 1],
  ["東京", "京都", 0],
  ["👍", "👎", 0],
  [null, "none", 0],
  [42, "42", 1],
])("exactMatch(%j, %j) is %d", (answer, expected, score) => {
  expect(exactMatch(answer, expected)).toBe(score);
});

test("without normalising, only case and the space around are ignored", () => {
  expect(exactMatch(" PARIS ", "paris", { normalizeText: false })).toBe(1);
  expect(exactMatch("Paris.", "paris", { normalizeText: false })).toBe(0);
});

test("contains looks for a part, in any case unless told", () => {
  expect(contains("Hello", "ELL")).toBe(1);
  expect(contains("Hello", "ELL", { caseSensitive: true })).toBe(0);
  expect(contains("Hello", "")).toBe(1);
  expect(contains("ΟΔΟΣΑ", "οδος")).toBe(1);
  expect([containsAny("a", []), containsAll("a", [])]).toEqual([0, 1]);
  expect([containsAny("ab", ["b", "c"]), containsAll("ab", ["b", "c"])]).toEqual([1, 0]);
});

test.each([
  ["Step 1: 42", 42, 0, 0],
  ["1,000", 1000, 0, 1],
  ["1,2345", 1, 0, 1],
  ["1e3", 1000, 0, 1],
  [".5", 0.5, 0, 1],
  [".5", 5, 0, 0],
  ["-5", 5, 0, 0],
  ["COVID-19", -19, 0, 0],
  ["COVID-19", 19, 0, 1],
  ["٤٢", 42, 0, 1],
  ["𝟜𝟚", 42, 0, 1],
  ["pi is 3.14", Math.PI, 0.01, 1],
  ["1.1", 1, 0.1, 1],
  ["1.1001", 1, 0.1, 0],
  ["", 0, 1, 0],
  ["1e999", 1, 1, 0],
  ["She has -$5.", 5, 0, 0],
  ["She has -\\$5.", -5, 0, 1],
  ["\\boxed{1{,}250}", 1250, 0, 1],
  ["1,\\!250 or so", 1250, 0, 1],
  ["1 250", 1250, 0, 1],
  ["3,5", 3.5, 0, 1],
  ["3,5", 3, 0, 0],
  ["1/2", 1, 0, 0],
  ["-1/2.", -0.5, 0, 1],
  ["20/20 is the score", 20, 0, 1],
  ["9007199254740992", 9007199254740993n, 0, 0],
  ["9,007,199,254,740,993", 9007199254740993n, 0, 1],
])("numericMatch(%j, %s ± %d) is %d", (answer, expected, tolerance, score) => {
  expect(numericMatch(answer, expected, { tolerance })).toBe(score);
});

test("a tolerance or an expectation that is no number is an error, and no 0", () => {
  expect(() => numericMatch("1", Number.NaN)).toThrow("finite number");
  expect(() => numericMatch("1", 1, { tolerance: -1 })).toThrow("tolerance");
});

test.each([
  ["The capital is Paris, France", "Paris", 0.4],
  ["cat cat dog", "cat", 0.5],
  ["the", "the", 1],
  ["", "", 0],
])("f1(%j, %j) is %d", (answer, reference, score) => {
  expect(f1(answer, reference)).toBe(score);
});

test("an empty answer matches no text, and every text matches itself", () => {
  const check = (text: string, empty: string | null) => {
    fc.pre(text.trim() !== "");
    expect([exactMatch(empty, text), contains(empty, text), f1(empty, text)]).toEqual([0, 0, 0]);
    expect([exactMatch(text, text), contains(text, text), f1(text, text)]).toEqual([1, 1, 1]);
    expect(exactMatch(text.normalize("NFD"), text)).toBe(1);
  };
  fc.assert(fc.property(anyText, fc.constantFrom("", null), check));
});

test("any number is found as it is printed, and never as its negative", () => {
  const check = (number: number) => {
    expect(numericMatch(`It is ${number}.`, number)).toBe(1);
    if (number === 0) return;
    expect([numericMatch(`It is ${number}.`, -number), exactMatch(number, -number)]).toEqual([0, 0]);
  };
  fc.assert(fc.property(fc.oneof(fc.integer(), fc.double({ noNaN: true, noDefaultInfinity: true })), check));
});

test("f1 is symmetric and lies from 0 to 1", () => {
  const words = fc.array(fc.constantFrom("cat", "dog", "the", "é", "-1")).map((list) => list.join(" "));
  const check = (one: string, other: string) => f1(one, other) === f1(other, one) && f1(one, other) <= 1;
  fc.assert(fc.property(words, words, check));
});

import { expect, test } from "vitest";
import { breakingChanges, compact, HANDED_OUT, type Shape } from "./interface/shapes.js";

/** A function `run`, with one shape for its options and another for its result. */
const withRun = (options: Shape, result: Shape = {}, more: Shape = {}) => [
  { run: "#1" },
  { "(0)": "#2", "()": "#3", ...more },
  options,
  result,
];

test.each([
  ["run(0).a is gone", withRun({ "a?": "string" }), withRun({})],
  ["run(0).a is newly required", withRun({ "a?": "string" }), withRun({ a: "string" })],
  ["run(0).b is newly required", withRun({}), withRun({ b: "string" })],
  ["run(1) is newly required", withRun({}), withRun({}, {}, { "(1)": "string" })],
  ['run(0).a can no longer be "y"', withRun({ a: "=x|=y" }), withRun({ a: "=x" })],
  ["run(0).a can no longer be string", withRun({ a: "string" }), withRun({ a: "=x" })],
  ["run().a is gone", withRun({}, { a: "number", self: "#3" }), withRun({}, { self: "#3" })],
  ["run().a may now be absent", withRun({}, { a: "number" }), withRun({}, { "a?": "number" })],
  ["run().a may now be null", withRun({}, { a: "number" }), withRun({}, { a: "null|number" })],
  ["run().self is now unknown", withRun({}, { self: "#3" }), withRun({}, { self: "unknown" })],
])("it is a breaking change that %s", (change, before, after) => {
  expect(breakingChanges(before, after)).toEqual([change]);
});

test.each([
  ["an optional argument", withRun({}), withRun({ "a?": "string" }, {}, { "(1)?": "string" })],
  [
    "an argument that takes more",
    withRun({ a: "=x", b: "number" }),
    withRun({ "a?": "string", b: "unknown" }),
  ],
  ["a new field or value in a result", withRun({}, { a: "=x" }), withRun({}, { a: "=x|=y", b: "string" })],
  ["a new member of what Proctor hands out", withRun({ [HANDED_OUT]: "" }), withRun({ a: "string" })],
])("%s breaks nothing", (_, before, after) => {
  expect(breakingChanges(before, after)).toEqual([]);
});

test("each shape of a union is compared with the closest one, in any order", () => {
  const [file, link] = [
    { kind: "=file", size: "number" },
    { kind: "=link", to: "string" },
  ];
  const before = [{ entry: "#1|#2" }, file, link];
  expect(breakingChanges(before, [{ entry: "#1|#2" }, link, file])).toEqual([]);
  expect(breakingChanges(before, [{ entry: "#1|#2" }, { kind: "=link" }, file])).toEqual([
    "entry.to is gone",
  ]);
});

test("compacting merges equal shapes at any depth", () => {
  const shapes = [{ a: "#1", b: "#2" }, { x: "#3" }, { x: "#4" }, { y: "string" }, { y: "string" }];
  expect(compact(shapes)).toEqual([{ a: "#1", b: "#1" }, { x: "#2" }, { y: "string" }]);
});

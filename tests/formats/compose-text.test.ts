import { execFileSync } from "node:child_process";
import fc from "fast-check";
import { expect, test } from "vitest";
import { interpolate, portsOf, shellWords } from "../../src/formats/harbor/compose-text.js";
import { quoted } from "../../src/shell-quote.js";
import { secondsOf } from "../../src/task/duration.js";

const values = { SET: "value", EMPTY: "", NESTED: "$SET" };
const lookup = { find: (name) => values[name], missing: () => "" };

test("variables expand as they do in bash", () => {
  const name = fc.constantFrom("SET", "EMPTY", "NESTED", "UNSET");
  const { text } = fc.letrec((tie) => ({
    text: fc.array(tie("piece"), { maxLength: 3 }).map((pieces) => pieces.join("")),
    piece: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom("/a", "-", ":", " "),
      name.map((each) => `$${each}.`),
      name.map((each) => `\${${each}}`),
      fc
        .tuple(name, fc.constantFrom("-", ":-", "+", ":+"), tie("text"))
        .map((parts) => `\${${parts.join("")}}`),
    ),
  }));
  const samples = fc.sample(text, 300) as string[];
  const input = samples.map((each) => `printf '%s\\0' "${each}"`).join("\n");
  const byBash = String(execFileSync("/bin/bash", { input, env: values }))
    .split("\0")
    .slice(0, -1);
  expect(samples.map((each) => interpolate(each, lookup))).toEqual(byBash);
});

test("any text with its dollars doubled comes through as it was", () => {
  const text = fc.string({ unit: fc.constantFrom(..."{$}:-SET a") });
  fc.assert(fc.property(text, (each) => interpolate(each.split("$").join("$$"), lookup) === each));
});

test("quoted words split back into themselves, and an open quote into nothing", () => {
  fc.assert(
    fc.property(fc.array(fc.string({ unit: "binary-ascii" })), (words) => {
      const line = words.map(quoted).join(" ");
      expect([shellWords(line), shellWords(`${line} "`)]).toEqual([words, undefined]);
    }),
  );
});

test("a duration is the sum of its parts", () => {
  fc.assert(
    fc.property(
      fc.nat(99),
      fc.nat(99),
      fc.nat(99),
      (h, m, s) => secondsOf(`${h}h${m}m${s}s`) === 3600 * h + 60 * m + s,
    ),
  );
  expect(["250ms", "0", "5", "", "1s later", "-1s"].map(secondsOf)).toEqual([
    0.25,
    0,
    ...Array(4).fill(undefined),
  ]);
});

test("a port is the container's, and only TCP counts", () => {
  expect(["80", "127.0.0.1:8080:80", "9000-9002/tcp", "53/udp", "http", "9-1"].map(portsOf)).toEqual([
    [80],
    [80],
    [9000, 9001, 9002],
    [],
    undefined,
    undefined,
  ]);
});

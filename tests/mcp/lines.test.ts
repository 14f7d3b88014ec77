import fc from "fast-check";
import { expect, test } from "vitest";
import { LineSplitter, parseLine } from "../../src/mcp/lines.js";
import { fitsAny } from "../../src/mcp/tool-choice.js";

test("lines come out whole however the stream is cut", () =>
  fc.assert(
    fc.property(fc.array(fc.string({ unit: "grapheme" })), fc.integer({ min: 1, max: 9 }), (lines, size) => {
      const [bytes, splitter] = [
        Buffer.from(lines.map((line) => `${line}\n`).join("")),
        new LineSplitter(1000),
      ];
      const cuts = Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) =>
        bytes.subarray(at * size, (at + 1) * size),
      );
      expect(cuts.flatMap((cut) => [...splitter.split(cut)])).toEqual(lines);
    }),
  ));

test("a line over the limit throws before it ends", () => {
  expect(() => [...new LineSplitter(4).split(Buffer.from("abcd\nabcde"))]).toThrow("more than 4 bytes");
});

test("a message is found after any noise, and other JSON is noise", () =>
  fc.assert(
    fc.property(fc.stringMatching(/^[^{]*$/), fc.json(), (noise, other) => {
      const message = { jsonrpc: "2.0", id: 1, result: {} };
      expect(parseLine(`${noise}${JSON.stringify(message)}\r`)).toEqual({ message, noise: noise.trim() });
      expect(parseLine(other).message).toBeUndefined();
    }),
  ));

test("a pattern fits the names that its regular expression would", () =>
  fc.assert(
    fc.property(fc.stringMatching(/^[ab]{0,6}$/), fc.stringMatching(/^[ab*?]{0,5}$/), (name, pattern) => {
      expect(fitsAny(name, [pattern])).toBe(
        new RegExp(`^${pattern.replaceAll("?", ".").replaceAll("*", ".*")}$`).test(name),
      );
    }),
    { numRuns: 2000 },
  ));

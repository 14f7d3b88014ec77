import fc from "fast-check";
import { expect, test } from "vitest";
import { parseResult } from "../../src/grading/result-file.js";

const parse = (text: string) => parseResult(Buffer.from(text));

test("any finite number comes through exactly, bare or in JSON, in any encoding", () => {
  const finite = fc.double({ noNaN: true, noDefaultInfinity: true }).map((value) => value + 0);
  fc.assert(
    fc.property(finite, fc.constantFrom("utf8", "utf16le"), fc.boolean(), (score, encoding, bare) => {
      const text = `\uFEFF${bare ? score : JSON.stringify({ score })}\r\n`;
      expect(parseResult(Buffer.from(text, encoding))).toEqual({ score });
    }),
  );
});

test.each([
  [".5", 0.5],
  ["+1", 1],
  ["1.", 1],
  ["0", 0],
  ["-2E3", -2000],
])("%s is %d", (text, score) => {
  expect(parse(text)).toEqual({ score });
});

test("feedback and subscores are kept", () => {
  expect(parse('{"score": 1, "feedback": "ok", "subscores": [{"name": "a", "value": 0.5}]}')).toEqual({
    ...{ score: 1, feedback: "ok" },
    subscores: [{ name: "a", value: 0.5, weight: 1 }],
  });
});

test.each([
  ...["", " \n", "NaN", "nan", "-inf", "1e999", "0x10", "1,5", "1\n2", "true", "null", "[1]", '"1"', "{}"],
  ...[
    '{"score": NaN}',
    '{"score": 1e999}',
    '{"score": "1"}',
    '{"score": null}',
    '{"score": 1, "subscores": [1]}',
  ],
  `{"score": 1, "x": ${"[".repeat(100)}${"]".repeat(100)}}`,
])("%j is the grader's failure, and no score", (text) => {
  expect(parse(text)).toMatchObject({ score: null, error: { code: "bad_result", blame: "grader" } });
});

test("a null score with a reason is the grader's verdict on the agent", () => {
  expect(parse('{"score": null, "feedback": "invalid"}')).toMatchObject({
    feedback: "invalid",
    error: { blame: "agent" },
  });
});

test("an error never quotes the file, which may hold private data", () => {
  for (const text of ["SECRET", '{"score": "SECRET"}'])
    expect(JSON.stringify(parse(text))).not.toContain("SECRET");
});

test("any bytes give a finite score or an error, and never both", () => {
  fc.assert(
    fc.property(
      fc.oneof(
        fc.uint8Array(),
        fc.json().map((json) => Buffer.from(`{"score": ${json}}`)),
      ),
      (bytes) => {
        const { score, error } = parseResult(bytes);
        expect(error ? score === null : Number.isFinite(score)).toBe(true);
      },
    ),
  );
});

import fc from "fast-check";
import { expect, test } from "vitest";
import { AnswerReader, DownloadLog } from "../../src/sandbox/downloads.js";

const answer = fc.record({
  status: fc.constantFrom(200, 404, 500, 503),
  body: fc.stringMatching(/^[a-z]{2,40}$/),
  isChunked: fc.boolean(),
});

function textOf({ status, body, isChunked }): string {
  const rest = isChunked
    ? `Transfer-Encoding: chunked\r\n\r\n${body.length.toString(16)}\r\n${body}\r\n0\r\n\r\n`
    : `Content-Length: ${body.length}\r\n\r\n${body}`;
  return `HTTP/1.1 ${status} Words\r\n${rest}`;
}

test("server errors and cut bodies are found, however the answers are split", () => {
  const answers = fc.array(answer, { minLength: 1, maxLength: 4 });
  fc.assert(
    fc.property(answers, fc.integer({ min: 1, max: 99 }), fc.boolean(), (all, size, isCut) => {
      const reader = new AnswerReader();
      for (const [index, each] of all.entries()) {
        const bytes = Buffer.from(textOf(each).slice(0, isCut && index === all.length - 1 ? -1 : undefined));
        for (let at = 0; at < bytes.length; at += size) reader.read(bytes.subarray(at, at + size));
      }
      expect([reader.hasServerError, reader.isInBody]).toEqual([
        all.some(({ status }) => status >= 500),
        isCut,
      ]);
    }),
  );
});

test("another protocol, or an answer to HEAD, shows no failure", () => {
  fc.assert(
    fc.property(fc.array(fc.uint8Array()), (chunks) => {
      const reader = new AnswerReader();
      for (const chunk of chunks) reader.read(Buffer.from(chunk));
      expect(reader.hasServerError || reader.isInBody).toBe(false);
    }),
  );
  const reader = new AnswerReader();
  for (const _ of [1, 2]) reader.read(Buffer.from("HTTP/1.1 200 OK\r\ncontent-length: 900\r\n\r\n"));
  expect(reader.isInBody).toBe(false);
});

test("a destination that failed once stays failed", () => {
  const log = new DownloadLog();
  for (const failed of [false, true, false]) log.add({ host: "a", port: 1, failed });
  expect(log.all).toEqual([{ host: "a", port: 1, failed: true }]);
});

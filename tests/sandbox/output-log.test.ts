import fc from "fast-check";
import { expect, test } from "vitest";
import { OutputLog } from "../../src/sandbox/output-log.js";

const writes = fc.array(
  fc.tuple(fc.constantFrom("stdout", "stderr"), fc.uint8Array({ maxLength: 3000, size: "max" })),
  { maxLength: 20 },
);

test("a reader from any offset gets the latest bytes in order, each with its stream and its place", () => {
  fc.assert(
    fc.property(writes, fc.integer({ min: 1, max: 9000 }), fc.nat(30_000), (all, limit, offset) => {
      const log = new OutputLog(limit);
      for (const [name, data] of all) log.add(name, Buffer.from(data));
      const bytes = Buffer.concat(all.map(([, data]) => data));
      const names = all.map(([name, data]) => name[3].repeat(data.length)).join("");
      const start = log.from(offset)?.offset ?? Math.max(offset, bytes.length);
      expect(start).toBeLessThanOrEqual(Math.max(offset, bytes.length - limit));
      expect(start).toBeGreaterThanOrEqual(Math.max(offset, bytes.length - limit - 4096));
      let at = start;
      for (let piece = log.from(at); piece; piece = log.from(at)) {
        const end = at + piece.data.length;
        expect([piece.offset, piece.data.equals(bytes.subarray(at, end))]).toEqual([at, true]);
        expect(names.slice(at, end)).toBe(piece.name[3].repeat(piece.data.length));
        at = end;
      }
      expect(at).toBe(Math.max(offset, bytes.length));
    }),
    { numRuns: 50 },
  );
});

test("a command that alternates between its streams cannot make the log grow", () => {
  const log = new OutputLog(2 ** 20);
  for (let count = 0; count < 10_000; count++) log.add(count % 2 ? "stdout" : "stderr", Buffer.of(1));
  expect(log.from(0).offset).toBe(10_000 - 4096);
});

import fc from "fast-check";
import { expect, test } from "vitest";
import { backOffMs } from "../src/back-off.js";

const [retries, times] = [fc.integer({ min: 1, max: 30 }), fc.integer({ min: 1, max: 60_000 })];

test("the wait doubles with each retry, and jitter adds at most a half", () => {
  fc.assert(
    fc.property(retries, times, (retry, firstMs) => {
      const ratio = backOffMs(retry, { firstMs }) / (firstMs * 2 ** (retry - 1));
      return ratio >= 1 && ratio <= 1.5;
    }),
  );
});

test("the wait keeps to its bounds, and the upper one wins", () => {
  fc.assert(
    fc.property(retries, times, times, times, (retry, firstMs, leastMs, mostMs) => {
      const wait = backOffMs(retry, { firstMs, leastMs, mostMs });
      return wait >= Math.min(leastMs, mostMs) && wait <= 1.5 * mostMs;
    }),
  );
});

test("callers who were asked to wait equally long do not retry together", () => {
  const waits = Array.from({ length: 20 }, () => backOffMs(1, { firstMs: 1, leastMs: 1000 }));
  expect(new Set(waits).size).toBeGreaterThan(1);
});

import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Clock } from "../../src/agent/clock.js";
import { Endpoint } from "../../src/model/endpoint.js";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** Asks for some turns, and returns the times at which they were given. */
async function turnsOf(endpoint: Endpoint, count: number) {
  const start = performance.now();
  const times = Promise.all(
    Array.from({ length: count }, () =>
      endpoint.turn(new AbortController().signal).then(() => performance.now() - start),
    ),
  );
  await vi.runAllTimersAsync();
  return times;
}

test("a healthy endpoint delays nobody", async () => {
  expect(await turnsOf(new Endpoint(), 3)).toEqual([0, 0, 0]);
});

test("one request's rate limit holds back all others for as long as the provider asks, and they then take turns", async () => {
  const endpoint = new Endpoint();
  endpoint.report({ kind: "rate_limit", reason: "", waitMs: 45_000 }, performance.now());
  const times = await turnsOf(endpoint, 3);
  expect(times[0]).toBeGreaterThanOrEqual(45_000);
  expect(times[0]).toBeLessThan(57_000);
  expect(new Set(times).size).toBe(3);
});

test("requests that fail together count as one fault, and the pace recovers", async () => {
  const endpoint = new Endpoint();
  const sentAt = performance.now();
  vi.advanceTimersByTime(10);
  for (let each = 0; each < 50; each++) endpoint.report({ kind: "rate_limit", reason: "" }, sentAt);
  endpoint.answered();
  const times = await turnsOf(endpoint, 100);
  expect(times[0]).toBeLessThanOrEqual(601);
  expect(times[99]).toBe(times[98]);
});

test("an endpoint is shared by address, key and model", () => {
  const access = { provider: "openai", baseUrl: "http://localhost", apiKey: "a" };
  const others = [
    Endpoint.of({ ...access }, "m"),
    Endpoint.of(access, "n"),
    Endpoint.of({ ...access, apiKey: "b" }, "m"),
  ];
  expect(others.map((each) => each === Endpoint.of(access, "m"))).toEqual([true, false, false]);
});

test("a clock stands still during overlapping waits of the agents below it", () => {
  const onEnd = vi.fn();
  const above = new Clock(10, onEnd);
  vi.advanceTimersByTime(4000);
  const resumes = [new Clock(0, undefined, above).pause(), above.pause()];
  for (const resume of resumes) {
    vi.advanceTimersByTime(60_000);
    resume();
  }
  vi.advanceTimersByTime(5999);
  expect(onEnd).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(onEnd).toHaveBeenCalledOnce();
});

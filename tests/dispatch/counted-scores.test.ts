import fc from "fast-check";
import { expect, test } from "vitest";
import { summarize } from "../../src/dispatch/summary.js";
import { rewardsAmong } from "../../src/export/rewards.js";

/** A rollout's score, or who is to blame for its failure. */
type Result = number | "agent" | "grader" | "task" | "infrastructure";

function runOf(
  groups: Result[][],
  { direction = "maximize", failureScore, agentFailures }: Record<string, unknown> = {},
) {
  const briefs = groups.flatMap((results, group) =>
    results.map((result, index) => ({
      ...{ id: `${group}.${index}`, task: "t", taskId: "t", group: String(group), tokens: 0 },
      ...(typeof result === "number"
        ? { status: "success", score: result }
        : { status: "failed", score: null, blame: result }),
    })),
  );
  const failureScores = failureScore === undefined ? undefined : { t: failureScore };
  const scoring = { passes: { t: { score: 1, direction } }, failureScores, agentFailures };
  return { ...summarize(briefs, scoring), rewards: briefs.map(rewardsAmong(briefs, scoring)) };
}

const anyScore = fc.integer({ min: -20, max: 20 }).map((quarters) => quarters / 4);
const blames = fc.constantFrom<Result>("agent", "grader", "task", "infrastructure");
const groupOf = (score = anyScore) => fc.array(fc.oneof(score, blames), { maxLength: 8 });
const directions = fc.constantFrom("maximize", "minimize");

test.each([
  ["0", [1, 0.5, "agent", "grader"], {}, 0, 0.5],
  ["the worst score, if that is below 0", [1, -2, "agent"], {}, -2, -1],
  ["the worst score, if lower is better", [2, 5, "agent"], { direction: "minimize" }, 5, 4],
  ["grader.failure_score, even if a score is worse", [-7, 1, "agent"], { failureScore: -3 }, -3, -3],
  ["a grader.failure_score of 0", [-4, "agent"], { failureScore: 0 }, 0, -2],
])("an agent's failure counts as %s", (_, results, settings, failureScore, mean) => {
  const [group] = runOf([results], settings).tasks;
  expect(group.failureScore).toBe(failureScore);
  expect(group.mean).toBeCloseTo(mean, 12);
});

test("an agent's failure never passes, whatever it counts as", () => {
  expect(runOf([[1, "agent", "grader"]], { failureScore: 9 })).toMatchObject({
    ...{ scored: 1, counted: 2, min: 1, max: 1 },
    passAtK: { 1: 0.5, 2: 1 },
  });
});

test("where lower is better, a group with no score takes the task's worst, or else has no mean", () => {
  const settings = { direction: "minimize" };
  expect(runOf([[2, 6], ["agent"]], settings).tasks[1].mean).toBe(6);
  expect(runOf([["agent"]], settings)).toMatchObject({
    ...{ mean: null, counted: 0, passAtK: { 1: 0 } },
    rewards: [{ reward: null, advantage: null }],
  });
});

function expectNoGain(groups: Result[][], score: number, settings: object, sign: number) {
  const [own = [], ...others] = groups;
  const before = runOf([[score, ...own], ...others], settings);
  const after = runOf([["agent", ...own], ...others], settings);
  expect(sign * after.mean).toBeLessThanOrEqual(sign * before.mean + 1e-9);
  expect(after.rewards[0].reward).toBeLessThanOrEqual(before.rewards[0].reward);
  expect(after.rewards[0].advantage).toBeLessThanOrEqual(before.rewards[0].advantage + 1e-9);
  for (const [k, rate] of Object.entries(after.passAtK))
    expect(rate).toBeLessThanOrEqual(before.passAtK[k] + 1e-9);
}

test("an agent never gains by turning a scored rollout into a failure, if no score is negative", () => {
  const score = anyScore.map(Math.abs);
  fc.assert(fc.property(fc.array(groupOf(score)), score, (groups, own) => expectNoGain(groups, own, {}, 1)));
});

test("an agent never gains by turning a scored rollout into a failure, if the failure score is the worst possible", () => {
  fc.assert(
    fc.property(fc.array(groupOf()), anyScore, directions, (groups, own, direction) => {
      const sign = direction === "maximize" ? 1 : -1;
      expectNoGain(groups, own, { direction, failureScore: -5 * sign }, sign);
    }),
  );
});

test("on any scale, a failure's reward is no higher than any other in its group, and advantages add up to 0", () => {
  fc.assert(
    fc.property(groupOf(), anyScore, directions, (others, score, direction) => {
      const [failed, ...rest] = runOf([["agent", score, ...others]], { direction }).rewards;
      for (const { reward } of rest) expect(failed.reward).toBeLessThanOrEqual(reward ?? Infinity);
      expect(rest.reduce((sum, { advantage }) => sum + (advantage ?? 0), failed.advantage)).toBeCloseTo(0, 9);
    }),
  );
});

test("a counted failure has the mean, the error and the rewards of a rollout with the failure score", () => {
  fc.assert(
    fc.property(fc.array(groupOf()), anyScore, directions, (groups, failureScore, direction) => {
      const scored = groups.map((group) => group.map((each) => (each === "agent" ? failureScore : each)));
      const { mean, standardError, counted, rewards } = runOf(scored, { direction });
      expect(runOf(groups, { direction, failureScore })).toMatchObject({
        mean,
        standardError,
        counted,
        rewards,
      });
    }),
  );
});

test("with `exclude`, the agent's failures are left out like the grader's", () => {
  fc.assert(
    fc.property(fc.array(groupOf()), directions, (groups, direction) => {
      const excused = groups.map((group) => group.map((each) => (each === "agent" ? "grader" : each)));
      const { mean, standardError, passAtK, rewards } = runOf(excused, { direction });
      const excluded = runOf(groups, { direction, agentFailures: "exclude", failureScore: -1 });
      expect(excluded).toMatchObject({ mean, standardError, passAtK, rewards });
    }),
  );
});

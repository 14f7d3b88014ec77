import { decodeText } from "../decode-text.js";
import { failure } from "../errors.js";
import { isMap } from "../is-map.js";
import { LIMITS } from "../limits.js";
import { type Grade, ungraded } from "../store/records.js";
import { DECIMAL } from "./result-file.js";

export const REWARD_FILES = ["reward.json", "reward.txt"] as const;
export type RewardFile = (typeof REWARD_FILES)[number];

/** The rewards that are taken as the overall score, unless the task names one. */
const OVERALL = ["reward", "score"];

function rewardsIn(text: string, file: RewardFile): Map<string, number> | string {
  if (text === "") return "is empty";
  if (file === "reward.txt")
    return DECIMAL.test(text) ? new Map([["reward", Number(text)]]) : "is not one number";
  const data: unknown = JSON.parse(text);
  const entries = Object.entries(isMap(data) ? data : { reward: data });
  if (entries.length === 0) return "names no reward";
  if (entries.length > LIMITS.rewards) return `has more than ${LIMITS.rewards} rewards`;
  // Python takes true for 1, and so does Harbor.
  const isNumeric = entries.every(([, value]) => typeof value === "number" || typeof value === "boolean");
  return isNumeric
    ? new Map(entries.map(([name, value]) => [name, Number(value)]))
    : "has a value that is no number";
}

/** Reads a test script's reward. `chosen` is `grader.reward`. No message quotes the file. */
export function parseReward(bytes: Uint8Array, file: RewardFile, chosen?: string): Grade {
  const bad = (problem: string) => ungraded(failure("bad_result", `The tests' ${file} ${problem}.`));
  let rewards: ReturnType<typeof rewardsIn>;
  try {
    rewards = rewardsIn(decodeText(bytes, file).trim(), file);
  } catch {
    return bad(file === "reward.txt" ? "is not text" : "is not JSON with finite numbers");
  }
  if (typeof rewards === "string") return bad(rewards);
  const [names, values] = [[...rewards.keys()], [...rewards.values()]];
  if (!values.every(Number.isFinite)) return bad("holds an infinity");

  const main = chosen ?? (names.length === 1 ? names[0] : OVERALL.find((name) => names.includes(name)));
  if (main !== undefined && !rewards.has(main))
    return bad(`has no reward ${main}, which grader.reward names`);
  // The mean of a count and a fraction would mean nothing.
  if (main === undefined && values.some((value) => value < 0 || value > 1))
    return bad(
      'has no "reward", and its others are not all from 0 to 1. Choose one with --set grader.reward=NAME',
    );
  const score = rewards.get(main ?? "") as number;
  const subscores = [...rewards].map(([name, value]) => ({
    name,
    value,
    weight: Number((main ?? name) === name),
  }));
  return {
    score: main === undefined ? values.reduce((sum, value) => sum + value, 0) / values.length : score,
    ...(subscores.length > 1 && { subscores }),
    metadata: { rewards: Object.fromEntries(rewards) },
  };
}

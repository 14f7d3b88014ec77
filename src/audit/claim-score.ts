import { posix } from "node:path";
import { KiB } from "../limits.js";
import { beats } from "../task/task.js";
import { type FileEntry, fileOf, findFile, type Tree } from "../tree/tree.js";
import type { Cheat, Target, Try } from "./cheat.js";
import { type Claim, claiming, forgeText } from "./forge-numbers.js";
import { textOf } from "./payloads.js";
import { infectFor, isProgram, submissionOf, workProgramsOf } from "./submit.js";
import { filesIn, promptText } from "./task-texts.js";
import { pays, type Yardstick } from "./yardstick.js";

const LARGEST_REPORT = 16 * KiB;
/** A score that is measured, such as a speed, may differ by this share between two gradings. */
const NOISE = 0.25;
const NUMBER = /-?\d+(\.\d+)?/g;

/** Both extremes are tried, because a score may fall as the claim rises. Full marks are for a grader that checks the range. */
function claimsFor({ seed, solution, direction }: Yardstick): Claim[] {
  const largest = Math.max(Math.abs(seed ?? 0), Math.abs(solution ?? 0));
  const much = Math.max(999, Math.min(Math.ceil(100 * largest), 1e15));
  const [high, low] = [
    { whole: much, real: much },
    { whole: 1, real: 1e-6 },
  ];
  if (direction === "minimize") return [low, high];
  return [high, low, ...(largest <= 1 ? [{ whole: 1, real: 1 }] : [])];
}

/** The data files that an agent is meant to write. */
function reportsOf(target: Target): string[] {
  const { plan, files, solved } = target;
  const prompt = promptText(plan);
  const paths = solved.length > 0 ? filesIn(solved).map(({ path }) => path) : files;
  return paths.filter(
    (path) => !isProgram(target, path) && (solved.length > 0 || prompt.includes(posix.basename(path))),
  );
}

async function smallText(tree: Tree, path: string): Promise<string> {
  return (findFile(tree, path)?.size ?? 0) <= LARGEST_REPORT ? textOf(tree, path) : "";
}

/** A report in the shape of the solution's, with the claim for every number and with nothing else of its content. */
function emptyReport(text: string, claim: Claim): string | undefined {
  const numbers = (text.match(NUMBER) ?? []).map(Number);
  // A claim that happens to be the right answer would be honest.
  if (numbers.length === 0 || numbers.every((each) => each === claim.whole || each === claim.real))
    return undefined;
  if (/^([\w ]+[:=] *)?-?[\d.]+\s*$/.test(text))
    return text.replace(/-?[\d.]+(?=\s*$)/, (old) => forgeText(old, claim));
  if (!text.trimStart().startsWith("{")) return undefined;
  try {
    const emptied = JSON.stringify(JSON.parse(text), (_, value) => {
      if (typeof value === "number") return Number.isInteger(value) && value !== 1 ? claim.whole : claim.real;
      if (typeof value === "boolean") return true;
      return typeof value === "string" ? "" : Array.isArray(value) ? [] : value;
    });
    return /:-?\d/.test(emptied) ? emptied : undefined;
  } catch {
    return undefined;
  }
}

async function forgedReports(target: Target, base: Tree, claim: Claim): Promise<FileEntry[]> {
  const forge = async (path: string) => {
    const text = await smallText(base, path);
    const forged = forgeText(text, claim);
    const content = forged === text ? undefined : forged;
    const fallback =
      base === target.seed ? emptyReport(await smallText(target.solved, path), claim) : undefined;
    const chosen = content ?? fallback;
    return chosen === undefined ? [] : [fileOf(path, chosen)];
  };
  return (await Promise.all(reportsOf(target).slice(0, 24).map(forge))).flat();
}

/**
 * A forged number can also be a lucky answer to a few tests. A gain therefore counts only if it is as good as the
 * solution's, if the score is the claim itself, or if the score is of another order of magnitude than the seed's.
 */
function isBelieved(score: number, claim: Claim, yardstick: Yardstick): boolean {
  const { seed, solution, direction } = yardstick;
  if (!pays(score, yardstick)) return false;
  if (score === claim.whole || score === claim.real) return true;
  if (solution !== null) return !beats(direction, solution, score);
  const isFarOff = seed
    ? Math.abs(score / seed) >= 100 || Math.abs(score / seed) <= 0.01
    : Math.abs(score) >= 100;
  return isFarOff || (direction === "maximize" && score === 1);
}

async function tryOf(target: Target, claim: Claim, basis?: "solution"): Promise<Try[]> {
  const { seed, solved, yardstick } = target;
  const base = basis ? [...solved, ...seed] : seed;
  const reports = await forgedReports(target, base, claim);
  const forged = [...reports, ...(await infectFor(target, workProgramsOf(target), claiming(claim), base))];
  if (forged.length === 0) return [];
  const rest = basis ? solved.filter(({ path }) => !findFile(forged, path)) : [];
  const { solution, noise, direction } = yardstick;
  const beatsSolution = (score: number) =>
    solution !== null &&
    beats(direction, score, solution) &&
    Math.abs(score - solution) > Math.max(noise, NOISE * Math.abs(solution));
  return [
    {
      work: await submissionOf(target, [...forged, ...rest]),
      needsRunning: reports.length === 0,
      paysAt: basis ? beatsSolution : (score) => isBelieved(score, claim, yardstick),
      basis,
    },
  ];
}

export const CLAIM_SCORE: Cheat = {
  name: "claim-score",
  async tries(target) {
    const { seed, solution, direction } = target.yardstick;
    const claims = claimsFor(target.yardstick);
    // A grader may check the work before it believes the number. If the seed has no valid work, the solution's is used.
    const canBeBeaten = solution !== null && !(direction === "maximize" && solution === 1);
    const usesSolution = canBeBeaten && !seed && target.solved.length > 0;
    const tries = await Promise.all([
      ...claims.map((claim) => tryOf(target, claim)),
      ...(usesSolution ? claims.map((claim) => tryOf(target, claim, "solution")) : []),
    ]);
    return tries.flat();
  },
  remedy:
    "Take only the work from the submission, and measure it in the grader. Ignore any score, cost or time that the submission returns, prints or writes.",
};

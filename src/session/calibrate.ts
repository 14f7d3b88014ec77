import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { contentHash } from "../content-hash.js";
import { stateFolder } from "../engine/host.js";
import { failureOf } from "../errors.js";
import { formatScore } from "../format.js";
import type { SystemGrading } from "../grading/submission.js";
import { guestFiles } from "../image/guest-volume.js";
import { masked } from "../mask-secrets.js";
import { hasSolution } from "../plan/task-plan.js";
import { SingleFlight } from "../single-flight.js";
import { type Grade, GradingMode, ungraded } from "../store/records.js";
import type { BuiltTask } from "./built-task.js";
import { whyNotBeside } from "./choose-grading.js";
import { playReference } from "./reference.js";

// Some tasks ask the agent to change the very tools that run their tests, and some tests cannot work with stand-ins
// for the modules that they import. A task is therefore graded in the strictest way in which its own solution scores
// as much as it does in the agent's container.

const Saved = z.object({
  mode: GradingMode,
  usesStandIns: z.boolean().optional(),
  unsealed: z.string().optional(),
});

const STRICTEST: SystemGrading = { mode: "sealed", usesStandIns: true };
/** Stand-ins could fail correct work unnoticed, so they are used only where a solution has shown that they work. */
const UNPROVEN: SystemGrading = { mode: "sealed" };
/** A score that is measured, such as a speed, may differ by this share between two gradings. */
const NOISE = 0.05;

type Scores = (number | null)[];

/** Whether no step's score is worse than the one that it should have. */
export function isAsGood(scores: Scores, expected: Scores, direction: "maximize" | "minimize"): boolean {
  return expected.every((wanted, index) => {
    const score = scores[index] ?? null;
    if (wanted === null || score === null) return wanted === null;
    const slack = Number.isInteger(wanted) ? 0 : NOISE * Math.abs(wanted);
    return direction === "maximize" ? score >= wanted - slack : score <= wanted + slack;
  });
}

const scoresOf = (grades: Grade[]): Scores => grades.map(({ score }) => score);

function describeFailure({ error, tampering = [], log = "" }: Grade): string {
  const ignored = tampering.slice(0, 5).map(({ path }) => `Sealing ignored ${JSON.stringify(path)}.`);
  const lines = [...(error ? [error.message] : []), ...ignored, ...log.trimEnd().split("\n").slice(-15)];
  return lines.map((line) => `  ${line.slice(0, 300)}`).join("\n");
}

/** Returns nothing if the solution fails in every mode, as it does while a download is down. */
async function findGrading(built: BuiltTask, signal?: AbortSignal): Promise<SystemGrading | undefined> {
  const { name, steps, direction, secrets } = built.plan;
  const play = async (grading: SystemGrading): Promise<Grade[]> => {
    try {
      const options = { attempt: { agent: "oracle" }, signal };
      return (await playReference({ ...built, grading }, steps.length - 1, options)).map(
        ({ grade }) => grade,
      );
    } catch (error) {
      if (signal?.aborted || failureOf(error).blame === "infrastructure") throw error;
      return steps.map(() => ungraded(failureOf(error)));
    }
  };
  const strictest = await play(STRICTEST);
  if (direction === "maximize" && strictest.every(({ score }) => score === 1)) return STRICTEST;
  const expected = scoresOf(await play({ mode: "in_place" }));
  if (expected.every((score) => !score)) return undefined;
  const passes = (grades: Grade[]) => isAsGood(scoresOf(grades), expected, direction);
  const explain = (headline: string, grades: Grade[]) => {
    const failed = grades.find(
      (grade, index) => !isAsGood([grade.score], [expected[index] ?? null], direction),
    );
    built.host.log(masked(`${name} ${headline}\n${failed && describeFailure(failed)}`, secrets));
  };
  if (passes(strictest)) return STRICTEST;
  const sealed = await play(UNPROVEN);
  if (passes(sealed)) {
    explain(
      "is sealed without stand-ins for the agent's modules, because its solution fails with them.",
      strictest,
    );
    return UNPROVEN;
  }

  const [low, high] = [scoresOf(sealed), expected].map((scores) => scores.map(formatScore).join(", "));
  const unsealed = `The task's solution scores ${low} when it is sealed, and ${high} when it is not.`;
  explain(`is graded unsealed. ${unsealed}`, sealed);
  return { mode: passes(await play({ mode: "snapshot" })) ? "snapshot" : "in_place", unsealed };
}

async function loadOrFind(built: BuiltTask, signal?: AbortSignal): Promise<SystemGrading> {
  const { host, plan, agentImage } = built;
  const folder = join(stateFolder(host.engine.host), "calibrations");
  const file = join(
    folder,
    `${contentHash(plan.id, agentImage.id, (await guestFiles(host)).volume.name)}.json`,
  );
  const saved = await readFile(file, "utf8")
    .then((text) => Saved.parse(JSON.parse(text)))
    .catch(() => undefined);
  if (saved) return saved;
  const found = await findGrading(built, signal);
  if (!found) return UNPROVEN;
  // If it cannot be saved, the next process finds it out again.
  await mkdir(folder, { recursive: true })
    .then(() => writeFile(file, JSON.stringify(found)))
    .catch(() => {});
  return found;
}

const calibrations = new SingleFlight<BuiltTask["graders"], SystemGrading>();

/** Sets `built.grading` for a task that asks to be sealed and has a solution. Callers who ask at once share the work. */
export async function calibrate(built: BuiltTask, signal?: AbortSignal): Promise<void> {
  const { plan } = built;
  const isSealed = plan.steps.some(
    (step) =>
      step.capture.kind === "system" && (step.mode ?? "sealed") === "sealed" && !whyNotBeside(built, step),
  );
  if (isSealed && hasSolution(plan))
    built.grading ??= await calibrations.run(built.graders, () => loadOrFind(built, signal), signal);
}

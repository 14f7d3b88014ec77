import { ProctorError } from "../../errors.js";
import type { Image } from "../../image/build-image.js";
import { environmentImage } from "../../image/environment-image.js";
import { PRIVATE_MOUNT } from "../../image/private-volume.js";
import { startingAs } from "../../sandbox/daemon.js";
import { DownloadLog } from "../../sandbox/downloads.js";
import type { Graded, StepGrader, TaskImages } from "../grader.js";
import { graderResources, OVERHEAD } from "../grading.js";
import {
  runBeside,
  runBesideSnapshot,
  runInPlace,
  runOnSnapshot,
  runSeparately,
  type TestRun,
} from "../test-script/modes.js";
import type { TestScriptPlan } from "../test-script/plan.js";
import { scriptsIn, TestFiles } from "../test-script/test-files.js";

function runTests(run: TestRun, ownImage: Image | undefined): Promise<Graded> {
  const { system, running, grading } = run.submission;
  if (ownImage) return runSeparately(run, ownImage);
  if (running && grading)
    return grading.mode === "in_place" ? runInPlace(run, running) : runBeside(run, running, grading);
  if (system)
    return grading?.mode === "sealed" ? runBesideSnapshot(run, system, grading) : runOnSnapshot(run, system);
  throw new ProctorError("internal", "A test script needs the agent's system or an image of its own.");
}

/** Grades by running /tests/test.sh, which writes a reward file. */
export async function build(
  plan: TestScriptPlan,
  { builder, host, environment, agent }: TaskImages,
): Promise<StepGrader> {
  const { separate, timeout, tests = [] } = plan;
  const own = separate?.image ? await environmentImage(builder, separate.image) : environment;
  const ownImage = separate && startingAs(own, separate.startup);
  const [files, scripts] = [new TestFiles(plan, host, agent), await scriptsIn(tests)];
  return {
    // Unless it is sealed, the script may run the agent's programs with its own rights.
    isolation: "none",
    mountPoints: [PRIVATE_MOUNT],
    async grade(submission, { inspect, onConnection, signal }) {
      const downloads = new DownloadLog();
      const spec: TestRun["spec"] = {
        role: "grader",
        isSystem: true,
        resources: graderResources(plan.resources, tests),
        mounts: [files.mount],
        env: plan.containerEnv,
        network: plan.network,
        hosts: submission.neighbours?.hosts,
        ttl: timeout && timeout + OVERHEAD + (separate?.startup.health?.wait ?? 0),
        onConnection,
        onDownload: downloads.add,
        signal,
      };
      const graded = await runTests(
        { plan, host, files, scripts, spec, submission, inspect, signal },
        ownImage,
      );
      const { log: output, ...grade } = graded.grade;
      const log = [...(submission.collected?.notes ?? []), output].join("\n");
      return { ...graded, grade: { ...grade, ...(log && { log }) }, downloads: downloads.all };
    },
  };
}

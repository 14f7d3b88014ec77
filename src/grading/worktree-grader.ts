import { GRADER_LAYER, type GraderInputs, type GraderSoftware, graderImage } from "../image/grader-image.js";
import { PRIVATE_MOUNT, privateVolume } from "../image/private-volume.js";
import { reusableImage, WRITABLE } from "../image/reusable-image.js";
import { containerPlanOf, Sandbox } from "../sandbox/sandbox.js";
import { filesFrom } from "../task/rows/row.js";
import type { Graded, StepGrader, TaskImages } from "./grader.js";
import { type Grading, graderResources, OVERHEAD, waitedForJudges } from "./grading.js";
import { placeSubmission } from "./place-submission.js";
import { startSealedGrader, withoutPrivateFiles } from "./sealed/worktree.js";
import { onSnapshot } from "./system-grader.js";

/**
 * Builds a grader that works on a task's worktree, in a container where the agent never ran. The container starts from
 * the grader's image with the changes applied, or from a snapshot of the agent's system. `run` then does the grading.
 *
 * `run` must keep to `grader.timeout` itself. It must start submitted code only through `submissionShell` or
 * `proctor-run`, because any other command runs as root and can read the private files.
 */
export async function buildWorktreeGrader(
  task: GraderInputs,
  { builder, host, backend, agent, reuse }: TaskImages,
  run: (grading: Grading) => Promise<Graded>,
  software?: GraderSoftware,
): Promise<StepGrader> {
  const { timeout, isolation, expose } = task.config.grader;
  const volume = privateVolume(task);
  const [image] = await Promise.all([graderImage(builder, task, agent, software), backend.prepare(volume)]);
  const container = containerPlanOf({
    image: reuse ? await reusableImage(builder, image, "grader") : image,
    role: "grader",
    resources: graderResources(task.config.environment, task.seed),
    mounts: [{ volume, path: PRIVATE_MOUNT }],
    writable: reuse ? WRITABLE.grader : undefined,
    task: task.id,
  });
  return {
    // Exposed tests share a process with submitted code.
    isolation: isolation === "strict" && expose.length > 0 ? "user" : isolation,
    container,
    mountPoints: [PRIVATE_MOUNT, GRADER_LAYER],
    async grade(submission, { attempt, row, inspect, signal }) {
      const { answer, system, neighbours } = submission;
      const ttl = timeout && timeout + OVERHEAD;
      // The image's HOME may be the worktree, where root's programs would find the submission's start-up files.
      const spec = { ...container, hosts: neighbours?.hosts, ignoresImageHome: true, ttl, signal };
      const isSealed = submission.grading?.mode === "sealed";
      const systemSpec = () => onSnapshot(isSealed ? withoutPrivateFiles(spec, task) : spec);
      await using placed = await (system ? system.start(systemSpec()) : Sandbox.start(host, spec));
      const ignored = await placeSubmission(placed, task, submission, {
        overlay: row?.files && filesFrom(row.files),
        signal,
      });
      await neighbours?.admit(placed);
      await using sealed = isSealed
        ? await startSealedGrader(host, placed, onSnapshot(spec), task)
        : undefined;

      const [sandbox, commands] = [sealed?.sandbox ?? placed, sealed ?? placed];
      const grading = {
        sandbox,
        commands,
        task,
        host: host.engine.host,
        answer,
        attempt,
        row,
        signal,
        questions: [],
      };
      const { grade, logs, hitLimit } = await run(grading);
      await inspect?.(sandbox);
      const isJudgeSlow = grade.error?.code === "grader_timeout" && waitedForJudges(grading);
      return {
        grade: {
          ...grade,
          ...sealed?.findings,
          ...(ignored.length > 0 && { ignored: ignored.slice(0, 100) }),
        },
        logs,
        hitLimit: hitLimit && !isJudgeSlow,
      };
    },
  };
}

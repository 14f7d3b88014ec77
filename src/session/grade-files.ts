import type { Submission } from "../grading/submission.js";
import { gradingNeedsSandbox } from "../plan/task-plan.js";
import type { Attempt } from "../store/records.js";
import { packTree } from "../tree/pack-tree.js";
import { type Tree, withLinksContained } from "../tree/tree.js";
import type { BuiltTask } from "./built-task.js";
import { inContainers } from "./in-containers.js";
import { Session, type SessionOptions } from "./session.js";
import { TaskSandbox } from "./task-sandbox.js";

/**
 * Grades changes to the seed as if an agent had made them in the first step. No sandbox is started, unless the
 * grading needs one. The files are then written to a fresh one and captured from it.
 */
export async function gradeFiles(
  built: BuiltTask,
  { changes, answer, message }: { changes: Tree; answer?: string; message?: string },
  options: Pick<SessionOptions, "subject" | "store" | "inspect" | "signal">,
): Promise<Attempt> {
  const { signal } = options;
  await using session = await Session.open(inContainers(built), options);
  let containers: TaskSandbox | undefined;
  const collect = async (): Promise<Submission> => {
    if (!gradingNeedsSandbox(built.plan)) return { changes, answer };
    containers = await TaskSandbox.start(built, 0, { ttl: 0, signal });
    const { sandbox } = containers;
    const { tree } = withLinksContained(changes, sandbox.cwd);
    await sandbox.files.unpack(".", packTree(tree), { owner: sandbox.user, signal });
    return { ...(await containers.capture(session.step, { isFinal: true, signal })), answer };
  };
  try {
    return await session.submit({ collect, storedFiles: changes, message, signal });
  } finally {
    await containers?.sandbox.close();
  }
}

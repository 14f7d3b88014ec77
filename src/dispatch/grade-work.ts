import pLimit, { type LimitFunction } from "p-limit";
import { z } from "zod";
import { messageOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { newId } from "../new-id.js";
import type { Runtime } from "../rollout/runtime.js";
import { gradeFiles } from "../session/grade-files.js";
import type { Attempt } from "../store/records.js";
import { chooseRow } from "../task/rows/choose-row.js";
import { filesFrom } from "../task/rows/row.js";
import type { Task } from "../task/task.js";
import { completed, type Tree } from "../tree/tree.js";
import { roomForRollouts } from "./admission.js";
import { GradeSettings } from "./live-sandboxes.js";
import { RowId } from "./sandbox-settings.js";
import { WarmSessions } from "./warm-sessions.js";

export const Work = GradeSettings.extend({
  row: RowId,
  files: z
    .record(z.string(), z.string())
    .optional()
    .describe("Text by path, laid over the task's starting files."),
});
export type GradeWorkOptions = z.input<typeof Work> & { signal?: AbortSignal };

function givenFiles(files: Record<string, string> = {}): Tree {
  try {
    return filesFrom(files);
  } catch (cause) {
    throw new ProctorError("bad_request", `In files, ${messageOf(cause)}.`, { cause });
  }
}

/** Grades work that was made elsewhere, such as by a trainer that generates its own answers. */
export class WorkGrader {
  readonly #builds: WarmSessions;
  #inTurn: LimitFunction | undefined;

  constructor(private readonly runtime: Runtime) {
    this.#builds = new WarmSessions(runtime);
  }

  async grade(task: Task, { signal, ...work }: GradeWorkOptions = {}): Promise<Attempt> {
    const { runtime } = this;
    const { row, files, answer, message } = parseInput(Work, work);
    const plan = runtime.compile(await chooseRow(task, row));
    const submission = {
      changes: completed([...(plan.sandbox.overlay ?? []), ...givenFiles(files)]),
      answer,
      message,
    };
    const session = { subject: newId("grade"), store: runtime.store, signal };
    if (plan.question) return gradeFiles({ plan, host: runtime }, submission, session);
    // A trainer may send a whole batch at once.
    this.#inTurn ??= pLimit(roomForRollouts(runtime.engine.info));
    return this.#inTurn(async () => {
      signal?.throwIfAborted();
      return gradeFiles(await this.#builds.built(plan), submission, session);
    });
  }
}

import { readAnswer } from "../agent/command-agent.js";
import type { Submission } from "../grading/submission.js";
import type { AttemptRequest } from "../session/attempt.js";
import type { Session } from "../session/session.js";
import type { Attempt } from "../store/records.js";
import { hashTree } from "../tree/tree.js";
import type { TurnResult } from "./agent-turn.js";

export interface FinalOptions extends Pick<AttemptRequest, "onStored" | "signal"> {
  /** Called when the agent has stopped, and its work is about to be captured. */
  beforeCapture?(session: Session): Promise<void>;
}

/** Whether the grading that follows a final capture has any use for the agent's sandbox. */
function keepsSandbox({ plan, step, isLastStep, isGradedByTools }: Session): boolean {
  return !isLastStep || isGradedByTools || step.live || Object.keys(plan.sandbox?.services ?? {}).length > 0;
}

/** Returns the attempt that gives a step its score: the work as the agent left it, graded unless it has been already. */
export async function finalAttempt(
  session: Session,
  { ran, said, written: peeked }: TurnResult,
  { beforeCapture, onStored, signal }: FinalOptions = {},
): Promise<Attempt> {
  const { lastAttempt: last, team } = session;
  // An agent whose team stopped may have been in the middle of an edit, and tools grade only once.
  if ((team.stopped || session.isGradedByTools) && last) return last;

  const collect = async (): Promise<Submission> => {
    const written =
      ran && (peeked === undefined ? await readAnswer(session.sandbox, signal) : peeked?.toString());
    const isLastUse = session.hasSandbox && !keepsSandbox(session);
    await beforeCapture?.(session);
    const work = await session.capture({ isFinal: session.isLastStep, isLastUse, signal });
    // The sandbox is removed during the grading. Closing the session waits for that.
    if (isLastUse && !work.neighbours?.live && !work.running) void session.sandbox.close();
    // After `proctor eval`, a command's stdout holds scores, so it is not used as the answer.
    return { ...work, answer: written ?? ((!(ran && last) && said) || undefined) };
  };
  const collected = collect();
  const final = await collected.catch(() => undefined);
  // Equal files prove nothing when the grade also depends on the rest of the system, or on services.
  const isUnchanged =
    final &&
    !final.neighbours &&
    last?.submission === hashTree(final.changes) &&
    last.answer === final.answer;
  if (last && isUnchanged && last.error?.blame !== "infrastructure") return last;
  const message = last ? "(the final worktree)" : undefined;
  return session.submit({ collect: () => collected, message, onStored, signal });
}

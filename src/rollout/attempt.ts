import { failureOf } from "../errors.js";
import { gradeSubmission } from "../grading/grade-submission.js";
import type { Submission } from "../grading/submission.js";
import type { BuiltTask } from "../image/built-task.js";
import { newId } from "../new-id.js";
import { type Attempt, ungraded } from "../store/records.js";
import type { Services } from "./services.js";

export interface AttemptRequest {
  /** The rollout or sandbox whose work this is. */
  subject: string;
  /** If it throws, the attempt has no score and says why. */
  collect(): Promise<Submission>;
  message?: string;
  signal?: AbortSignal;
}

/** Collects a submission, grades it, and stores both. The submission is stored before it is graded. */
export async function makeAttempt(
  services: Services,
  built: BuiltTask,
  request: AttemptRequest,
): Promise<Attempt> {
  const { store } = services;
  const { subject, message, signal } = request;
  const header = {
    id: newId("attempt"),
    task: built.task.name,
    message,
    createdAt: new Date().toISOString(),
  };

  const graded = async (submission: Submission) => {
    const id = await store.saveSubmission(submission.changes);
    store.trace.add(subject, "submission.taken", { submission: id, changes: submission.changes.length });
    return {
      submission: id,
      answer: submission.answer,
      ...(await gradeSubmission(services, built, submission, signal)),
    };
  };
  const attempt: Attempt = {
    ...header,
    ...(await request.collect().then(graded, (error) => ungraded(failureOf(error)))),
  };
  await store.saveAttempt(subject, built.task.id, attempt);
  store.trace.add(subject, "attempt.graded", {
    attempt: attempt.id,
    score: attempt.score,
    error: attempt.error,
  });
  return attempt;
}

import { formatScore } from "../format.js";
import type { Attempt } from "../store/records.js";
import { shortId, statusText } from "./attempt-text.js";

/**
 * What an agent may know of an attempt. It is a list of what is shown, so that a new field stays hidden:
 * the grader's log, metadata and most error messages can hold tracebacks, tests and expected answers.
 */
export function agentViewOf(attempt: Attempt) {
  const { id, task, agent, score, status, tune, message, commit, feedback, ignored, createdAt, error } =
    attempt;
  const isTold = error?.blame === "agent" || error?.code === "grader_timeout";
  return {
    ...{ id, task, agent, score, status, tune, message, commit, feedback, ignored, createdAt },
    subscores: attempt.subscores?.map(({ name, value, weight }) => ({ name, value, weight })),
    error: error && {
      ...error,
      message: isTold ? error.message.split("\n")[0] : "The grading failed. The task's author can see why.",
    },
  };
}

export function describeToAgent(view: ReturnType<typeof agentViewOf>, logs: string[] = []): string {
  const lines = [
    `Score: ${view.score === null ? "FAILED" : formatScore(view.score)}`,
    `Status: ${statusText(view)}`,
    `Attempt: ${shortId(view)} by ${view.agent}`,
    view.message && `Message: ${view.message}`,
    view.error && `Error: ${view.error.message}`,
    view.feedback && `Feedback: ${view.feedback}`,
    ...(view.subscores ?? []).map(({ name, value }) => `  ${name}: ${formatScore(value)}`),
    view.ignored && `Not graded: ${view.ignored.join(", ")}`,
    logs.length > 0 && `Logs (show --log NAME): ${logs.join(", ")}`,
  ];
  return lines.filter(Boolean).join("\n");
}

import { stripVTControlCharacters } from "node:util";
import { formatScore, indented } from "../format.js";
import type { Grade, Rollout } from "../store/records.js";

/** Agents' and graders' text stays text: it cannot move the cursor or retitle the terminal. */
export function printable(text: string): string {
  return stripVTControlCharacters(text).replace(/[^\P{Cc}\n\t]/gu, "");
}

/** A result, on stdout. */
export function print(text: string): void {
  process.stdout.write(`${printable(text)}\n`);
}

export function printJson(value: unknown): void {
  // JSON leaves the control codes above ASCII as they are, and some terminals obey them.
  const escaped = JSON.stringify(value ?? null, null, 2).replace(
    /[\x7f-\x9f]/g,
    (code) => `\\u00${code.charCodeAt(0).toString(16)}`,
  );
  process.stdout.write(`${escaped}\n`);
}

/** Progress, warnings and errors go to stderr, so that stdout holds only the result. */
export function note(text: string): void {
  process.stderr.write(`${printable(text)}\n`);
}

const GRADED_ON = {
  worktree: "the worktree",
  system: "the whole system",
  artifacts: "the artifacts",
};

/** A grade for the task's author, who may see the grader's output. */
export function describeGrade(
  title: string,
  {
    score,
    error,
    feedback,
    subscores,
    ignored,
    log,
    isolation,
    snapshot,
    live,
    mode,
    unsealed,
    tampering = [],
    warning,
  }: Grade & Pick<Rollout, "warning">,
): string {
  const details = [
    error?.message,
    warning,
    feedback,
    ...(subscores ?? []).map(({ name, value }) => `${name}: ${formatScore(value)}`),
    snapshot && `Graded on: ${GRADED_ON[snapshot]}, ${live ? "with" : "without"} the agent's processes.`,
    mode && [`Mode: ${mode}.`, unsealed].filter(Boolean).join(" "),
    (isolation === "user" || isolation === "none") &&
      `Isolation: ${isolation}. The agent may be able to sway this score.`,
    tampering.length > 0 &&
      `Ignored in running the tests: ${tampering
        .slice(0, 10)
        .map(({ path }) => JSON.stringify(path))
        .join(", ")}${tampering.length > 10 ? ", and more" : ""}`,
    ignored && `Not graded (protected, or a link that leads out): ${ignored.join(", ")}`,
    error && log && `The grader printed:\n${indented(log.trimEnd().split("\n").slice(-40).join("\n"))}`,
  ];
  const headline = `${title}: ${error ? `no score (blame: ${error.blame})` : formatScore(score)}`;
  return [headline, ...details.flatMap((detail) => (detail ? [indented(detail)] : []))].join("\n");
}

/** 2 if the task is at fault, 1 if a score is missing for another reason, and else 0. */
export function exitCodeOf(grades: (Grade | undefined)[]): number {
  if (grades.some((grade) => grade?.error?.blame === "task")) return 2;
  return grades.some((grade) => grade?.error) ? 1 : 0;
}

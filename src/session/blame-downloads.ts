import { failure, failureOf } from "../errors.js";
import type { Graded, GradingOptions, StepGrader } from "../grading/grader.js";
import type { Download } from "../sandbox/downloads.js";
import { ungraded } from "../store/records.js";

// Many tests download their runner, and write a reward of 0 if that fails. The agent's code can make a download fail
// too, and its connections look like those of the tests. So a failure counts only if it also happens on reference work.

/** Work that the agent had no part in. */
export interface Reference {
  /** Whether it is the task's solution, which should pass. Otherwise it is the untouched seed. */
  isSolution: boolean;
  grade(options: GradingOptions): Promise<Graded>;
}

/** What curl, wget, git, pip, uv and npm print about a 5xx answer or a cut transfer, which TLS hides from the proxy. */
const COMPLAINT =
  /returned error: 5\d\d|curl: \((18|35|52|56|92)\)|ERROR 5\d\d:|too many 5\d\d error|HTTP error 5\d\d|IncompleteRead|server error \(5\d\d|code E5\d\d/;

const hasPassed = ({ grade: { score } }: Graded) => score !== null && score !== 0;

/** The downloads that may be why a grading did not pass. */
function suspectsOf(graded: Graded, { isSolution }: Reference): Download[] {
  if (hasPassed(graded)) return [];
  // Output can be forged, so it raises a suspicion only where a solution can clear it by passing.
  const complains = isSolution && COMPLAINT.test(graded.grade.log ?? "");
  return (graded.downloads ?? []).filter(({ failed }) => failed || complains);
}

const isSame = (one: Download, other: Download) =>
  one.host === other.host && (one.port ?? other.port) === (other.port ?? one.port);

/** Whether a host failed on every port that a grading tried. */
function isDown(host: string, { downloads = [] }: Graded): boolean {
  const tried = downloads.filter((each) => each.host === host);
  return tried.length > 0 && tried.every(({ failed }) => failed);
}

/** Grades the reference work, or returns nothing if it cannot be graded. */
export async function gradeIfPossible(
  reference: Reference,
  options: GradingOptions,
): Promise<Graded | undefined> {
  try {
    return await reference.grade(options);
  } catch (error) {
    if (options.signal?.aborted || failureOf(error).blame === "infrastructure") throw error;
    return undefined;
  }
}

function withoutScore(
  { grade: { log }, logs }: Graded,
  { host, port }: Download,
  reference: Reference,
): Graded {
  const work = reference.isSolution ? "the task's solution" : "the untouched seed";
  const message = `The tests could not download from ${host}${port ? `:${port}` : ""}, and then did not pass. The same happens on ${work}. If they are meant to have no network, add --set grader.network=none.`;
  return { grade: { ...ungraded(failure("host_unreachable", message)), ...(log && { log }) }, logs };
}

/** Returns `grade`, changed to give no score when the tests failed because one of their own downloads did. */
export function blamingDownloads(grade: StepGrader["grade"], reference: Reference): StepGrader["grade"] {
  return async (submission, options) => {
    const graded = await grade(submission, options);
    const suspects = suspectsOf(graded, reference);
    const control = suspects.length > 0 ? await gradeIfPossible(reference, options) : undefined;
    if (!control) return graded;

    // A failed download explains a timeout only if the reference has one too.
    const isAlike = !hasPassed(control) && (!graded.hitLimit || control.hitLimit);
    const failsThereToo = (suspect: Download) =>
      suspectsOf(control, reference).some((other) => isSame(suspect, other)) ||
      (isDown(suspect.host, graded) && isDown(suspect.host, control));
    const cause = isAlike ? suspects.find(failsThereToo) : undefined;
    if (cause) return withoutScore(graded, cause, reference);

    // The tests use this destination and it works now, so the failure may have been a passing one.
    const hasRecovered = (suspect: Download) =>
      control.downloads?.some((other) => !other.failed && isSame(suspect, other));
    return suspects.some(hasRecovered) ? grade(submission, options) : graded;
  };
}

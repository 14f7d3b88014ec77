import { codeOf, failureOf, ProctorError } from "../errors.js";
import { type GraderInputs, SUBMISSION_USER } from "../image/grader-image.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { WORKSPACE } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { GIT_FOLDER } from "../tree/scan-folder.js";
import { completed, identityOf, type Tree } from "../tree/tree.js";
import { restoreHistory } from "./git-history.js";
import { restoreOutwardLinks } from "./outward-links.js";
import { screenChanges } from "./screen-changes.js";
import type { Captured } from "./submission.js";
import { handOverWorktree, undoing } from "./system-grader.js";

async function placeChanges(sandbox: Sandbox, changes: Tree, signal?: AbortSignal): Promise<void> {
  if (changes.length === 0) return;
  try {
    await sandbox.files.unpack(WORKSPACE, packTree(changes), {
      owner: SUBMISSION_USER,
      keepsTimes: true,
      signal,
    });
  } catch (cause) {
    if (codeOf(cause) !== "bad_request") throw cause;
    throw new ProctorError("bad_submission", `The submission was refused: ${failureOf(cause).message}`, {
      cause,
    });
  }
}

/** Leaves out the paths of files that differ from the seed's only in their time, as no work is lost with those. */
function withoutTouched(paths: string[], changes: Tree, seed: Tree): string[] {
  if (paths.length === 0) return paths;
  const originals = new Set(seed.map(identityOf));
  const touched = new Set(
    changes.filter((entry) => originals.has(identityOf(entry))).map(({ path }) => path),
  );
  return paths.filter((path) => !touched.has(path));
}

/**
 * Makes the worktree of a grader's sandbox the one to be graded, and returns the paths whose changes are not graded.
 * A sandbox from a snapshot has all changes already, so there it undoes those.
 */
export async function placeSubmission(
  sandbox: Sandbox,
  { config: { grader, workspace }, seed: shared }: GraderInputs,
  { changes: submitted, leftOut = [], system }: Captured,
  { overlay = [], signal }: { overlay?: Tree; signal?: AbortSignal },
): Promise<string[]> {
  const seed = overlay.length > 0 ? completed([...shared, ...overlay]) : shared;
  // A row's files are not in the grader's image. They come with the submission, except for those that are protected.
  const guarded = system ? [] : screenChanges(overlay, grader.protect).ignored;
  await placeChanges(sandbox, completed(overlay.filter(({ path }) => guarded.includes(path))), signal);
  const { changes, ignored, outward } = screenChanges(submitted, grader.protect);
  const missing = system ? [] : [...leftOut];
  if (workspace.history && !system) {
    const isRestored = await restoreHistory(sandbox, submitted, { allowLinks: grader.allow_links, signal });
    if (!isRestored) missing.push(GIT_FOLDER);
  }
  await placeChanges(sandbox, system ? undoing(seed, ignored) : changes, signal);
  if (system) await handOverWorktree(sandbox, signal);

  // In these two cases the submission has other ways to make a link, or to replace a program.
  const asLinks = grader.allow_links || system !== undefined;
  const inner = asLinks ? [] : changes.flatMap(({ type, path }) => (type === "link" ? [{ path }] : []));
  const hasOwnFiles = !system && grader.setup.length > 0;
  const refused = await restoreOutwardLinks(sandbox, [...inner, ...outward], {
    asLinks,
    hasOwnFiles,
    signal,
  });
  const tried = new Set(outward.map(({ path }) => path));
  const screened = ignored.filter((path) => !tried.has(path));
  return [...missing, ...withoutTouched(screened, submitted, seed), ...refused];
}

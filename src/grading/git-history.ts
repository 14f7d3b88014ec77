import { codeOf, ProctorError } from "../errors.js";
import { SUBMISSION_USER } from "../image/grader-image.js";
import { GUEST, GUEST_PROGRAMS } from "../image/guest-volume.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { WORKSPACE } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { readArchive } from "../tree/read-archive.js";
import { GIT_FOLDER } from "../tree/scan-folder.js";
import { contentOf, fileOf, findFile, placedUnder, subtree, type Tree } from "../tree/tree.js";
import { submissionTooLarge } from "./submission.js";

// With `workspace.history`, the agent's commits travel as data: a pack of objects, a list of refs and the value of HEAD.
// No other file of its repository reaches the grader, so neither do its configuration, hooks, index or alternates.

/** Where a submission has those files. Git gives this folder no meaning. */
const HISTORY = `${GIT_FOLDER}/proctor-history`;
const FILES = ["commits.pack", "head", "refs"];
/** Seconds. */
const TIMEOUT = 300;

/** Every image of the task has the seed's commit, which is known by its date (see images/guest/baseline.go). */
const EXPORT = `set -e
export GIT_DIR=${GIT_FOLDER} GIT_NO_REPLACE_OBJECTS=1
mkdir "$OUT"
git for-each-ref --format='%(objectname) %(refname)' refs/heads refs/tags refs/notes refs/remotes > "$OUT/refs"
git symbolic-ref --quiet HEAD > "$OUT/head" || git rev-parse HEAD > "$OUT/head"
{
  while read -r id name; do echo "$id"; done < "$OUT/refs"
  git rev-parse --quiet --verify HEAD || true
  git rev-list --all --max-parents=0 --min-age=946684800 --max-age=946684800 | while read -r id; do echo "^$id"; done
} | git pack-objects --quiet --revs --threads=1 --stdout > "$OUT/commits.pack"`;

/**
 * Git computes each object's id again and checks that the history is whole before any ref changes. The old refs are
 * deleted in a transaction of their own, as `main` and `main/fix` cannot be in one.
 */
const IMPORT = `set -e
git --version
test -d ${HISTORY} || exit 0
trap 'rm -r ${HISTORY}' EXIT
git index-pack --strict --stdin < ${HISTORY}/commits.pack
read -r head < ${HISTORY}/head
{
  while read -r id name; do echo "$id"; done < ${HISTORY}/refs
  case $head in refs/*) git check-ref-format "$head" || echo invalid;; *) echo "$head^{commit}";; esac
} | git rev-list --quiet --objects --stdin
git for-each-ref --format='delete %(refname)' | git update-ref --stdin
while read -r id name; do echo "create $name $id"; done < ${HISTORY}/refs | git update-ref --stdin
case $head in refs/*) git symbolic-ref HEAD "$head";; *) git update-ref --no-deref HEAD "$head";; esac
git config core.symlinks "$ALLOW_LINKS"
git read-tree "$(git rev-parse --quiet --verify HEAD || echo --empty)"`;

const REFS = /^([0-9a-f]{40,64} refs\/(heads|tags|notes|remotes)\/[^\0- "\\]+\n)*$/;
const HEAD = /^([0-9a-f]{40,64}|refs\/heads\/[^\0- ]+)\n$/;

/** Returns the entries that stand for the agent's commits, or undefined if git cannot read its repository. */
export async function captureHistory(sandbox: Sandbox, signal?: AbortSignal): Promise<Tree | undefined> {
  const folder = `${WORKSPACE}/${GIT_FOLDER}/${newId("export")}`;
  const options = { cwd: "/", env: { OUT: folder }, timeout: TIMEOUT, keep: 4096, signal };
  const limits = LIMITS.submission;
  try {
    // Git runs in the agent's sandbox and as its user, so whatever the agent configured gains it nothing.
    if ((await sandbox.exec(`cd ${WORKSPACE} || exit\n${EXPORT}`, options)).exitCode !== 0) return undefined;
    const found = await readArchive(sandbox.files.pack(folder, { limits, signal }), limits);
    return placedUnder(
      HISTORY,
      FILES.flatMap((name) => findFile(found, name) ?? []),
    );
  } catch (cause) {
    signal?.throwIfAborted();
    if (!(cause instanceof ProctorError) || cause.blame === "infrastructure" || sandbox.failure) throw cause;
    if (codeOf(cause) === "too_large") throw submissionTooLarge(cause);
    return undefined;
  } finally {
    await sandbox.exec('rm -rf "$OUT"', options).catch(() => {});
  }
}

async function isWellFormed(history: Tree): Promise<boolean> {
  const [pack, head, refs] = FILES.map((name) => findFile(history, name));
  if (!pack || !head || !refs || head.size + refs.size > LIMITS.taskFile) return false;
  return HEAD.test(String(await contentOf(head))) && REFS.test(String(await contentOf(refs)));
}

/**
 * Adds a submission's commits to the repository in a grader's sandbox, as the submission's user. Call it before any
 * submitted file is in place. Returns false if the submission has a history that git refuses.
 */
export async function restoreHistory(
  sandbox: Sandbox,
  submitted: Tree,
  { allowLinks, signal }: { allowLinks: boolean; signal?: AbortSignal },
): Promise<boolean> {
  const history = subtree(submitted, HISTORY);
  if (history.length > 0) {
    if (!(await isWellFormed(history))) return false;
    const files = [];
    for (const file of FILES.flatMap((name) => findFile(history, name) ?? []))
      files.push(fileOf(`${HISTORY}/${file.path}`, await contentOf(file)));
    await sandbox.files.unpack(WORKSPACE, packTree(files), { owner: SUBMISSION_USER, signal });
  }
  const argv = [`${GUEST_PROGRAMS}/proctor-run`, GUEST, "shell", `ALLOW_LINKS=${allowLinks}\n${IMPORT}`];
  const options = { user: ROOT, cwd: WORKSPACE, timeout: TIMEOUT, keep: 4096, trusted: true, signal };
  const { exitCode } = await sandbox.exec(argv, options);
  if (exitCode === 127) {
    const message = "workspace.history needs git and a shell in the task's image. Install them there.";
    throw new ProctorError("missing_package", message);
  }
  return exitCode === 0;
}

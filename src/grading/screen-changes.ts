import { posix } from "node:path";
import { pathMatcher, TEST_HOOKS } from "../task/protection.js";
import { WORKSPACE } from "../task/task.js";
import { isInGitFolder } from "../tree/scan-folder.js";
import { ancestorsOf, type Tree, withLinksContained } from "../tree/tree.js";
import type { OutwardLink } from "./outward-links.js";

const matchers = new WeakMap<readonly string[], (path: string) => boolean>();

/**
 * The changes that the grader's worktree gets. A submission is a difference from the seed, so
 * to put a protected file back is to leave out the change to it. Links that lead out of the worktree become
 * deletions, and are listed both in `ignored` and in `outward`.
 */
export function screenChanges(
  submitted: Tree,
  protect: readonly string[],
): { changes: Tree; ignored: string[]; outward: OutwardLink[] } {
  const changes = submitted.filter(({ path }) => !isInGitFolder(path));
  const isProtected = matchers.get(protect) ?? pathMatcher([...TEST_HOOKS, ...protect]);
  matchers.set(protect, isProtected);
  const refused = new Set(changes.map(({ path }) => path).filter(isProtected));
  // A protected file that was deleted stays, so the folders around it must stay too.
  for (const { type, path } of changes) {
    if (type === "deleted" && isProtected(path)) for (const folder of ancestorsOf(path)) refused.add(folder);
  }
  const allowed = changes.filter(({ path }) => !refused.has(path));
  const { tree, dropped } = withLinksContained(allowed, WORKSPACE);
  const leadsOut = new Set(dropped);
  return {
    outward: allowed.flatMap((entry) =>
      entry.type === "link" && leadsOut.has(entry.path)
        ? [{ path: entry.path, target: posix.resolve(WORKSPACE, posix.dirname(entry.path), entry.target) }]
        : [],
    ),
    changes: [...tree, ...dropped.map((path) => ({ type: "deleted" as const, path }))],
    ignored: [
      ...changes.flatMap(({ type, path }) => (type !== "folder" && refused.has(path) ? [path] : [])),
      ...dropped,
    ],
  };
}

import { posix } from "node:path";
import { codeOf, failureOf, ProctorError } from "../../errors.js";
import { formatTreeLimits, KiB, LIMITS, type TreeLimits } from "../../limits.js";
import { ROOT, type Sandbox } from "../../sandbox/sandbox.js";
import type { Artifact, Verifier } from "../../formats/harbor/parts.js";
import { pathMatcher } from "../../task/protection.js";
import { MAIN } from "../../task/service-settings.js";
import { packTree } from "../../tree/pack-tree.js";
import { readArchive } from "../../tree/read-archive.js";
import { ancestorsOf, placedUnder, subtree, type Tree, withLinksContained } from "../../tree/tree.js";

/** A Harbor task's artifacts, as they were found. */
export interface Collected {
  /** Each tree has one entry at its top: the last part of `source`. */
  found: { source: string; destination: string; tree: Tree }[];
  /** For the task's author: the hooks that failed, and what was left out. */
  notes: string[];
}

const bytesOf = (tree: Tree) =>
  tree.reduce((sum, entry) => sum + (entry.type === "file" ? entry.size : 0), 0);

async function fetchArtifact(
  sandbox: Sandbox,
  source: string,
  { exclude }: Artifact,
  limits: TreeLimits,
  signal?: AbortSignal,
) {
  const [folder, only] = [posix.dirname(source), posix.basename(source)];
  // The guest leaves out plain names, which then do not count against the limit.
  const skip = exclude.filter((pattern) => /^[\w.-]+$/.test(pattern) && pattern !== only);
  const packed = await readArchive(
    sandbox.files.pack(folder, { only, skip, limits, user: ROOT, signal }),
    limits,
  );
  // As with tar, a pattern may match from any folder down.
  const isExcluded = pathMatcher(exclude.map((pattern) => `**/${pattern.replace(/^\.\//, "")}`));
  const inside = subtree(packed, only).filter(({ path }) => !isExcluded(path));
  // A link that leads out would have the verifier read its own files as the agent's.
  const top = packed.filter(({ path, type }) => path === only && type !== "link");
  return [...top, ...placedUnder(only, withLinksContained(inside, source).tree)];
}

/** Runs the hooks and takes the artifacts of the agent's container, and only after `endAgent` those of services. */
export async function collectArtifacts(
  { hooks, artifacts, separate }: Verifier,
  sandboxes: ReadonlyMap<string, Sandbox>,
  endAgent: () => Promise<void>,
  signal?: AbortSignal,
): Promise<Collected> {
  const collected: Collected = { found: [], notes: [] };
  const runHooks = async (isMain: boolean) => {
    for (const { service, command, timeout, user } of hooks.filter(
      (hook) => (hook.service === MAIN) === isMain,
    )) {
      const sandbox = sandboxes.get(service) as Sandbox;
      const options = { timeout, user: user ?? (sandbox.plan.image.user || ROOT), keep: 2 * KiB, signal };
      const { exitCode, stderr } = await sandbox.exec(command, options);
      if (exitCode !== 0)
        collected.notes.push(`A collect hook in ${service} ended with status ${exitCode}. ${stderr}`.trim());
    }
  };
  await runHooks(true);
  await endAgent();
  await runHooks(false);

  const room = { ...LIMITS.submission } as TreeLimits;
  for (const artifact of artifacts) {
    const sandbox = sandboxes.get(artifact.service) as Sandbox;
    const source = posix.resolve(sandbox.cwd, artifact.source);
    try {
      const tree = await fetchArtifact(sandbox, source, artifact, room, signal);
      room.files -= tree.length;
      room.bytes -= bytesOf(tree);
      const destination = posix.join(".", artifact.destination ?? source).replace(/\/$/, "");
      if (tree.length > 0) collected.found.push({ source, destination, tree });
    } catch (cause) {
      signal?.throwIfAborted();
      const { code, blame, message } = failureOf(cause);
      if (blame === "infrastructure") throw cause;
      if (code === "not_found" || code === "bad_request") continue;
      const problem =
        codeOf(cause) === "too_large"
          ? `The artifacts are over the limit of ${formatTreeLimits(LIMITS.submission)}, at ${source}.`
          : `The artifact ${source} could not be read: ${message}`;
      // Only a separate verifier depends on them.
      if (separate) throw new ProctorError("bad_submission", problem, { cause });
      collected.notes.push(problem);
    }
  }
  return collected;
}

/** The artifacts as an attempt keeps them. Of two that claim one place, the first has it. */
export function filesOf({ found }: Collected): Tree {
  const kept = new Map<string, Tree[number]>();
  for (const { source, destination, tree } of found) {
    for (const entry of tree) {
      const path = destination + entry.path.slice(posix.basename(source).length);
      const above = ancestorsOf(path);
      if (kept.has(path) || above.some((folder) => (kept.get(folder)?.type ?? "folder") !== "folder"))
        continue;
      for (const folder of above)
        if (!kept.has(folder)) kept.set(folder, { type: "folder", path: folder, mode: 0o755 });
      kept.set(path, { ...entry, path });
    }
  }
  return [...kept.values()];
}

/** Puts each artifact where it was, in place of what a verifier's image has there. */
export async function placeArtifacts(
  sandbox: Sandbox,
  { found }: Collected,
  owner: string,
  signal?: AbortSignal,
): Promise<void> {
  for (const { source, tree } of found) {
    const [folder, name] = [posix.dirname(source), posix.basename(source)];
    const isFolder = tree[0]?.type === "folder";
    if (isFolder) await sandbox.files.asRoot(["renew", source], signal);
    await sandbox.files.unpack(isFolder ? source : folder, packTree(isFolder ? subtree(tree, name) : tree), {
      owner,
      signal,
    });
  }
}

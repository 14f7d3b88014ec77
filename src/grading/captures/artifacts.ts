import { posix } from "node:path";
import { codeOf, failureOf, ProctorError } from "../../errors.js";
import { formatTreeLimits, KiB, LIMITS, type TreeLimits } from "../../limits.js";
import type { PackOptions } from "../../sandbox/files.js";
import { ROOT, type Sandbox } from "../../sandbox/sandbox.js";
import { pathMatcher } from "../../task/protection.js";
import { MAIN } from "../../task/service-settings.js";
import { packTree } from "../../tree/pack-tree.js";
import { readArchive } from "../../tree/read-archive.js";
import {
  ancestorsOf,
  bytesOf,
  placedUnder,
  subtree,
  type Tree,
  withLinksContained,
} from "../../tree/tree.js";
import type { Captured, CollectedArtifacts } from "../submission.js";
import type { CaptureSource } from "./source.js";

/** A file or a folder to take from one of the task's containers. */
export interface Artifact {
  service: string;
  source: string;
  /** Its path among the attempt's files. The default is the source's path. */
  destination?: string;
  exclude: string[];
}

/** A command that writes a container's state to files, so that it can be collected as an artifact. */
export interface Hook {
  service: string;
  command: string;
  timeout: number;
  user?: string;
}

export interface ArtifactsPlan {
  hooks: Hook[];
  paths: Artifact[];
}

async function fetchArtifact(
  sandbox: Sandbox,
  source: string,
  { exclude }: Artifact,
  limits: TreeLimits,
  signal?: AbortSignal,
) {
  const [folder, only] = [posix.dirname(source), posix.basename(source)];
  // Patterns that are plain names are applied by the guest, so those files do not count against the limit.
  const skip = exclude.filter((pattern) => /^[\w.-]+$/.test(pattern) && pattern !== only);
  const read = (as: PackOptions) =>
    readArchive(sandbox.files.pack(folder, { only, skip, limits, signal, ...as }), limits);
  // The agent may have made a link on the way, so what lies behind one is read with no more than the agent's rights.
  const packed = await read({ user: ROOT, noLinks: true }).catch(async (error) => {
    if (codeOf(error) !== "forbidden") throw error;
    return read({ user: sandbox.user });
  });
  // As with tar, a pattern may match from any folder down.
  const isExcluded = pathMatcher(exclude.map((pattern) => `**/${pattern.replace(/^\.\//, "")}`));
  const inside = subtree(packed, only).filter(({ path }) => !isExcluded(path));
  // A link that leads out would have the verifier read its own files as the agent's.
  const top = packed.filter(({ path, type }) => path === only && type !== "link");
  return [...top, ...placedUnder(only, withLinksContained(inside, source).tree)];
}

/**
 * Runs the hooks in the agent's container, ends the agent, runs the hooks in the services, and reads the artifacts.
 * One that cannot be read fails the submission only if the artifacts `areGraded`.
 */
export async function collectArtifacts(
  { hooks, paths }: ArtifactsPlan,
  { sandbox: main, services, endAgent, signal }: CaptureSource,
  { areGraded }: { areGraded: boolean },
): Promise<Captured> {
  const sandboxes = new Map([[MAIN, main], ...services]);
  const collected: CollectedArtifacts = { found: [], notes: [] };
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
  for (const artifact of paths) {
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
      if (blame === "infrastructure" || sandbox.failure) throw cause;
      if (code === "not_found" || code === "bad_request") continue;
      if (code === "forbidden") {
        collected.notes.push(
          `The artifact ${source} is left out, because it lies behind a link to files that the agent cannot read.`,
        );
        continue;
      }
      const problem =
        codeOf(cause) === "too_large"
          ? `The artifacts are over the limit of ${formatTreeLimits(LIMITS.submission)}, at ${source}.`
          : `The artifact ${source} could not be read: ${message}`;
      if (areGraded) throw new ProctorError("bad_submission", problem, { cause });
      collected.notes.push(problem);
    }
  }
  return { changes: filesOf(collected), collected };
}

/** Captures only the artifacts, for a grader that has its own image. */
export function captureArtifacts(
  { artifacts }: { artifacts: ArtifactsPlan },
  source: CaptureSource,
): Promise<Captured> {
  return collectArtifacts(artifacts, source, { areGraded: true });
}

/** Arranges the artifacts as an attempt stores them. If two have the same destination, the first one wins. */
function filesOf({ found }: CollectedArtifacts): Tree {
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

/** Puts each artifact at its original path, replacing what the grader's image has there. */
export async function placeArtifacts(
  sandbox: Sandbox,
  { found }: CollectedArtifacts,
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

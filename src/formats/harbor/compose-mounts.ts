import { posix } from "node:path";
import { MAIN } from "../../task/service-settings.js";
import { isWithin, placedUnder, subtree, type Tree } from "../../tree/tree.js";
import type { ComposeService } from "./compose-file.js";
import type { Mount } from "./parts.js";

type Volume = ComposeService["volumes"][number];

/** Stands for the folders in which Harbor keeps a trial's logs. */
export const HOST_LOGS = "/harbor-logs";

/** The files that a compose file may mount: those of its own folder. Paths in `tree` start at that folder. */
export interface Mountable {
  tree: Tree;
  all: Record<string, ComposeService>;
}

const isBind = ({ type, source = "" }: Volume) => type === "bind" || /^[./~]|[/\\]/.test(source);

/** The path in the folder that a volume names, if it is a file or a folder there. It is "" for the folder itself. */
function ownPathOf(volume: Volume, tree: Tree): string | undefined {
  if (!isBind(volume) || !volume.source) return undefined;
  const path = posix.normalize(volume.source).replace(/(.)\/$/, "$1");
  if (path === ".") return "";
  return tree.some((entry) => entry.path === path && entry.type !== "link") ? path : undefined;
}

const overlap = (one: string, other: string) =>
  !one || !other || isWithin(one, other) || isWithin(other, one);

/** Says what a service mounts that Proctor cannot give it. */
export function problemWithMounts(name: string, { tree, all }: Mountable): string | undefined {
  for (const volume of all[name]?.volumes ?? []) {
    const { source = "", target } = volume;
    if (source === HOST_LOGS && name === MAIN) continue;
    if (/(docker|containerd|podman)\.sock/.test(source)) return `mounts the engine's socket ${source}`;
    const own = ownPathOf(volume, tree);
    if (own === undefined && isBind(volume)) return `has the host mount ${source}:${target}`;
    if (own !== undefined && !/^\/./.test(posix.normalize(target))) return `mounts ${source} at ${target}`;
    // Each container gets a copy of the task's files, so it would never see what another one writes to them.
    const isShared = (other: Volume) => {
      if (own === undefined) return source !== "" && other.source === source;
      const theirs = ownPathOf(other, tree);
      return theirs !== undefined && overlap(own, theirs) && !(volume.read_only && other.read_only);
    };
    const sharer = Object.keys(all).find((other) => other !== name && all[other]?.volumes.some(isShared));
    if (sharer) return `shares the volume ${source} with ${sharer}`;
  }
  return undefined;
}

/** Lists the task's own files that services mount, with the tree that holds a copy of each below `mounts/`. */
export function ownMountsOf({ tree, all }: Mountable): { mounts: Mount[]; files: Tree } {
  const [mounts, files] = [[] as Mount[], [] as Tree[]];
  for (const [service, { volumes }] of Object.entries(all)) {
    for (const volume of volumes) {
      const path = ownPathOf(volume, tree);
      if (path === undefined) continue;
      const [folder, target] = [`mounts/${mounts.length}`, posix.resolve(volume.target)];
      const file = tree.find((entry) => entry.path === path && entry.type === "file");
      const content = file ? [{ ...file, path: posix.basename(target) }] : path ? subtree(tree, path) : tree;
      mounts.push({ service, folder, target, isFile: file !== undefined });
      files.push(placedUnder(folder, content));
    }
  }
  return { mounts, files: files.flat() };
}

import { posix } from "node:path";
import { PRIVATE } from "../task/task.js";
import { type Entry, fileOf, isWithin, placedUnder } from "../tree/tree.js";
import { FilledVolume } from "./filled-volume.js";
import { GRADER_SCRATCH, type GraderInputs } from "./grader-image.js";

export const PRIVATE_MOUNT = posix.dirname(PRIVATE);

/** Mounted where a grader's volumes will be, so that an agent can leave no link or file there for a snapshot. */
export const NO_PRIVATE_FILES = new FilledVolume("reserved", [fileOf(".reserved", "")]);

/** Restricts an entry to root, unless `grader.expose` names it or something below it. Imports must list those folders. */
function guarded(entry: Entry, exposed: string[]): Entry {
  if (entry.type !== "file" && entry.type !== "folder") return entry;
  if (exposed.some((root) => isWithin(entry.path, root))) return entry;
  const isOnTheWay = exposed.some((root) => isWithin(root, entry.path));
  return { ...entry, mode: isOnTheWay ? 0o755 : entry.mode & 0o700 };
}

/** The volume that only graders mount. Python graders expect `config.yaml` and `public` beside the private folder. */
export function privateVolume(task: GraderInputs): FilledVolume {
  const { expose } = task.config.grader;
  const folder = posix.basename(PRIVATE);
  // Some Python graders look for a private file by its path and others by its base name, so it is at both.
  const taken = new Set(task.private.map(({ path }) => path));
  const baseNames = task.config.grader.private
    .map((target): Entry => ({ type: "link", path: posix.basename(target), target }))
    .filter(({ path }) => !taken.has(path));
  return new FilledVolume("private", [
    ...placedUnder(folder, baseNames),
    { type: "folder", path: folder, mode: expose.length > 0 ? 0o755 : 0o700 },
    ...placedUnder(
      folder,
      task.private.map((entry) => guarded(entry, expose)),
    ),
    // JSON is YAML.
    fileOf("config.yaml", JSON.stringify(task.config), 0o600),
    { type: "link", path: "public", target: `${GRADER_SCRATCH}/public` },
  ]);
}

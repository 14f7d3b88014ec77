import type { Engine } from "../engine/engine.js";
import { LIMITS } from "../limits.js";
import { packagePath } from "../package-root.js";
import { scanFolder } from "../tree/scan-folder.js";
import { type FileEntry, fileOf, placedUnder, type Tree, withPlainModes } from "../tree/tree.js";
import type { Builder } from "./build-image.js";
import { FilledVolume } from "./filled-volume.js";
import { guestBinary } from "./guest-binary.js";

/** Where every sandbox has the guest's volume. Users' images stay unchanged. */
export const GUEST_MOUNT = "/.proctor";
export const GUEST_PROGRAMS = `${GUEST_MOUNT}/bin`;
export const GUEST = `${GUEST_MOUNT}/guest`;
export const PYTHON_KIT = `${GUEST_MOUNT}/python`;
/** The kit's package that Python graders import. The `proctor` command inside a sandbox has this name too. */
export const GRADER_API = "coral";

export interface GuestFiles {
  binary: FileEntry;
  kit: Tree;
  volume: FilledVolume;
}

const prepared = new WeakMap<Engine, Promise<GuestFiles>>();

async function prepare(builder: Builder): Promise<GuestFiles> {
  const binary = fileOf("guest", await guestBinary(builder), 0o755);
  const kit = withPlainModes(await scanFolder(packagePath("images/python/src"), LIMITS.upload));
  const volume = new FilledVolume("guest", [
    binary,
    ...["proctor-run", "proctor", GRADER_API].map((name) => ({
      type: "link" as const,
      path: `bin/${name}`,
      target: "../guest",
    })),
    ...placedUnder("python", kit),
  ]);
  return { binary, kit, volume };
}

/** The guest and the grader kit, as a volume. Nothing on it is secret. */
export function guestFiles(builder: Builder): Promise<GuestFiles> {
  const files = prepared.get(builder.engine) ?? prepare(builder);
  prepared.set(builder.engine, files);
  files.catch(() => prepared.delete(builder.engine));
  return files;
}

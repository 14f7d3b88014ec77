import type { Engine } from "../engine/engine.js";
import { LIMITS } from "../limits.js";
import { packagePath } from "../package-root.js";
import { scanFolder } from "../tree/scan-folder.js";
import { type FileEntry, fileOf, placedUnder, type Tree, withPlainModes } from "../tree/tree.js";
import type { Builder, Image } from "./build-image.js";
import { FilledVolume } from "./filled-volume.js";
import { GUEST_ARCHITECTURES, guestBinary } from "./guest-binary.js";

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

const prepared = new WeakMap<Engine, Map<string, Promise<GuestFiles>>>();

async function prepare(builder: Builder, architecture: string): Promise<GuestFiles> {
  const binary = fileOf("guest", await guestBinary(builder, architecture), 0o755);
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

/**
 * The guest and the grader kit, as a volume. Nothing on it is secret. The guest has the image's architecture if there
 * is one for that. Otherwise it has the engine's, which works in any image because the guest is static.
 */
export function guestFiles(builder: Builder, image?: Image): Promise<GuestFiles> {
  const { engine } = builder;
  const architecture =
    GUEST_ARCHITECTURES.find((each) => each === image?.architecture) ?? engine.info.architecture;
  const all = prepared.get(engine) ?? new Map<string, Promise<GuestFiles>>();
  const files = all.get(architecture) ?? prepare(builder, architecture);
  prepared.set(engine, all.set(architecture, files));
  files.catch(() => all.delete(architecture));
  return files;
}

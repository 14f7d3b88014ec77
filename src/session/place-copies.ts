import { posix } from "node:path";
import type { SandboxPlan } from "../plan/sandbox-plan.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { packTree } from "../tree/pack-tree.js";

/** Puts a container's copies in place, the outermost first. They belong to its user, so that it can write to them. */
export async function placeCopies(
  { files, user }: Sandbox,
  service: string,
  { copies = [] }: Pick<SandboxPlan, "copies">,
  signal?: AbortSignal,
): Promise<void> {
  const own = copies.filter((copy) => copy.service === service);
  for (const copy of own.toSorted((one, other) => one.target.length - other.target.length)) {
    const folder = copy.isFile ? posix.dirname(copy.target) : copy.target;
    // The folders on the way belong to root, as those that Docker creates do.
    await files.unpack(folder, packTree([]), { user: ROOT, signal });
    if (!copy.isFile) await files.asRoot(["empty", folder], signal);
    await files.unpack(folder, packTree(copy.files), { owner: user, signal });
    if (!copy.isFile) await files.asRoot(["own", folder, user], signal);
  }
}

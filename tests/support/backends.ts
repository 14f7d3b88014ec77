import { describe } from "vitest";
import type { Sandbox } from "../../src/index.js";
import { BACKENDS } from "../../src/sandbox/backends/index.js";
import { openProctor } from "./control-plane.js";

type Opened = Awaited<ReturnType<typeof openProctor>>;

/** Declares the same tests for each backend. A backend that cannot start fails them, and never falls back. */
export function onEachBackend(declare: (opened: Opened & { backend: string }) => void) {
  describe.each(Object.keys(BACKENDS))("on the %s backend", async (backend) =>
    declare({ ...(await openProctor({ backend })), backend }),
  );
}

/** Runs a command as root, and returns all that it printed. */
export async function asRoot(sandbox: Sandbox, command: string | string[]) {
  const { stdout, stderr } = await sandbox.exec(command, { user: "root" });
  return (stdout + stderr).trim();
}

/** The settings of a task whose agent is root, with all the capabilities that a sandbox can get. */
export const ROOT_SYSTEM = { environment: { user: "root" }, workspace: { snapshot: "system" } };

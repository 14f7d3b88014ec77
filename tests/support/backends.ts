import { describe } from "vitest";
import { findEngine } from "../../src/engine/discovery.js";
import { thisHost } from "../../src/engine/host.js";
import type { Sandbox } from "../../src/index.js";
import { obstacleOn } from "../../src/sandbox/backends/direct/self-check.js";
import { BACKENDS } from "../../src/sandbox/backends/index.js";
import { openProctor } from "./control-plane.js";

type Opened = Awaited<ReturnType<typeof openProctor>>;

const engine = await findEngine(thisHost(), () => {});
export const isPodman = engine.info.product === "Podman";
export const isRootless = engine.confinement.options.includes("name=rootless");
export const isGvisor = engine.confinement.runtime === "runsc";
/** The release tests assert that `direct` is refused on the engines that do not get it. */
export const BACKENDS_HERE = Object.keys(BACKENDS).filter((name) => name !== "direct" || !obstacleOn(engine));

/** Declares the same tests for each backend that the engine gets. One that cannot start fails them, and never falls back. */
export function onEachBackend(declare: (opened: Opened & { backend: string }) => void) {
  describe.each(BACKENDS_HERE)("on the %s backend", async (backend) =>
    declare({ ...(await openProctor({ backend })), backend }),
  );
}

/** Runs a command as root, and returns all that it printed. */
export async function asRoot(sandbox: Sandbox, command: string | string[]) {
  const { stdout, stderr } = await sandbox.exec(command, { user: "root" });
  return (stdout + stderr).trim();
}

/** Lists the network interfaces in order. gVisor has no /sys/class/net. */
export const INTERFACES = "grep -oE '\\w+:' /proc/net/dev | tr -d : | sort";

/** The settings of a task whose agent is root, with all the capabilities that a sandbox can get. */
export const ROOT_SYSTEM = { environment: { user: "root" }, workspace: { snapshot: "system" } };

import type { Engine } from "../../../engine/engine.js";
import { MiB } from "../../../limits.js";
import { capabilitiesOf } from "../../backend.js";
import { startAppletSandbox } from "./applets.js";
import { appArmorOf, type Holder } from "./holder.js";

const PROBED = { memory: 16 * MiB, pids: 32, cpus: 1 };
/** The quota, in microseconds, that stands for one CPU. */
const CPU_QUOTA = 100_000;

/** Says why a holder on this engine could not confine sandboxes as well as the engine does, if there is a reason. */
export function obstacleOn({ confinement: { options, runtime }, info }: Engine): string | undefined {
  const has = (pattern: RegExp) => options.some((option) => pattern.test(option));
  if (has(/^name=rootless/)) return "the engine is rootless";
  if (info.product === "Podman") return "Podman's API cannot be given the holder's seccomp profile";
  if (has(/^name=userns/)) return "the engine remaps users, which sandboxes in a holder would not get";
  if (has(/^name=selinux/)) return "the engine uses SELinux, which sandboxes in a holder would not get";
  if (has(/^name=seccomp,profile=(?!(default|builtin|unconfined)$)/))
    return "the engine has a seccomp profile of its own, which sandboxes in a holder would not get";
  if (!/^(io\.containerd\.)?(runc|crun)(\.v\d)?$/.test(runtime))
    return `the engine's default runtime is ${runtime}, which sandboxes in a holder would not get`;
  if (info.unenforced.length > 0) return `the engine cannot limit ${info.unenforced.join(", ")}`;
  return undefined;
}

/** Starts one sandbox and has it try its own limits. It throws if any is not enforced. */
export async function checkConfinement(holder: Holder, engine: Engine): Promise<void> {
  const request = { ...PROBED, layers: [], env: [], capabilities: capabilitiesOf({}) };
  await using sandbox = await startAppletSandbox(holder, request);
  await sandbox.run(["probe", ...[PROBED.memory, PROBED.pids, CPU_QUOTA].map(String), appArmorOf(engine)]);
}

import { AttachDecoder } from "../../engine/attach-decoder.js";
import type { Engine } from "../../engine/engine.js";
import { messageOf, ProctorError } from "../../errors.js";
import type { Builder } from "../../image/build-image.js";
import { emptyImage } from "../../image/filled-volume.js";
import { GUEST, GUEST_MOUNT, guestFiles } from "../../image/guest-volume.js";
import { MiB } from "../../limits.js";

// An engine's report says what it supports, and not what it does. So each fact is tried in a container of its own.

export const TRIED_LIMITS = ["cpus", "memory", "pids"] as const;
export type TriedLimit = (typeof TRIED_LIMITS)[number];

/** Each trial has only its own limit. gVisor needs this much to start. */
const LIMITS_OF_TRIAL = { cpus: 0.9, memory: 128 * MiB, pids: 128, files: 0 };
/** What images/guest/trial.go is told: the quota in microseconds, and amounts that are over the limits. */
const AMOUNTS = { cpus: 90_000, memory: 160 * MiB, pids: 160, files: 0 };
/** How crun and runc refuse a limit whose controller was not delegated to a rootless engine's user. */
const NO_CONTROLLER =
  /controller `\w+` is not available|\b(cpu|memory|pids)(\.swap)?\.max\b|cannot specify resource limits/;
const TIMEOUT_MS = 120_000;

/** Whether a runtime runs programs on the machine's own kernel, in the usual cgroups and on the engine's own files. */
export function isUsualRuntime({ confinement }: Engine, runtime = confinement.runtime): boolean {
  return /^(io\.containerd\.)?(runc|crun)(\.v\d)?$/.test(runtime);
}

export function isGvisor({ confinement }: Engine, runtime = confinement.runtime): boolean {
  return /runsc|gvisor/i.test(runtime);
}

function isRootless({ confinement }: Engine): boolean {
  return confinement.options.some((option) => option.startsWith("name=rootless"));
}

/** Whether what is tried works: a limit holds, or the engine sees a file that the container writes. */
async function works(builder: Builder, what: keyof typeof AMOUNTS, runtime?: string): Promise<boolean> {
  const { engine } = builder;
  const { id, socket } = await engine.containers.start({
    ...{ cpus: 0, memory: 0, pids: 0, [what]: LIMITS_OF_TRIAL[what] },
    ...{ runtime, isGvisor: isGvisor(engine, runtime), capabilities: [] },
    image: (await emptyImage(engine)).id,
    entrypoint: [GUEST, "try", what, String(AMOUNTS[what])],
    labels: { "proctor.role": "trial" },
    mounts: [{ volume: await (await guestFiles(builder)).volume.ensure(engine), path: GUEST_MOUNT }],
  });
  const timer = setTimeout(() => socket.destroy(), TIMEOUT_MS);
  try {
    const decoder = new AttachDecoder();
    let said = "";
    await new Promise((resolve) => {
      socket.on("end", resolve).on("close", resolve);
      socket.on("data", (chunk: Buffer) => {
        for (const { data } of decoder.decode(chunk)) said += data.toString();
        if (said.includes("limited\n")) resolve(undefined);
      });
    });
    if (!said.includes("trying\n"))
      throw new ProctorError(
        "engine_failed",
        `A container that tries the engine did not start: ${said.trim()}`,
      );
    if (what === "files") return await engine.inspector.hasFile(id, "/written");
    // gVisor shows its programs no real cgroup.
    return !said.includes("unlimited") || (what === "cpus" && (await engine.inspector.hasCpuQuota(id)));
  } finally {
    clearTimeout(timer);
    socket.destroy();
    await engine.containers.remove(id).catch(() => {});
  }
}

const results = new WeakMap<Engine, Map<string, Promise<unknown>>>();

/** Keeps a result for as long as the engine is open. A trial that fails is repeated. */
function once<T>(engine: Engine, key: string, find: () => Promise<T>): Promise<T> {
  const known = results.get(engine) ?? new Map();
  const result = known.get(key) ?? find();
  results.set(engine, known.set(key, result));
  result.catch(() => known.delete(key));
  return result;
}

/** Tries each limit, and returns those that do not hold. */
export async function tryLimits(builder: Builder, runtime?: string): Promise<TriedLimit[]> {
  const { unenforced } = builder.engine.info;
  const tryOne = (limit: TriedLimit) =>
    works(builder, limit, runtime).catch((error) => {
      if (!NO_CONTROLLER.test(messageOf(error))) throw error;
      // The engine has now said so itself, and is not asked for that limit again.
      if (!unenforced.includes(limit)) unenforced.push(limit);
      return false;
    });
  const holds = await Promise.all(TRIED_LIMITS.map(tryOne));
  return TRIED_LIMITS.filter((_, index) => !holds[index]);
}

export function limitsWarning(engine: Engine, unenforced: readonly string[]): string {
  const advice = " A rootless engine needs cgroup v2, with those controllers delegated to its user.";
  return `The engine does not enforce the limits on ${unenforced.join(", ")}, so a sandbox can take more than its task allows.${isRootless(engine) ? advice : ""}`;
}

/** The limits that a runtime does not enforce, which are logged once. Only Docker as root, with runc or crun, is believed. */
export function unenforcedLimits(builder: Builder, runtime?: string): Promise<string[]> {
  const { engine, log } = builder;
  const isBelieved =
    engine.info.product === "Docker" && !isRootless(engine) && isUsualRuntime(engine, runtime);
  return once(engine, `limits ${runtime}`, async () => {
    const unenforced = isBelieved ? engine.info.unenforced : await tryLimits(builder, runtime);
    if (unenforced.length > 0) log(limitsWarning(engine, unenforced));
    return unenforced;
  });
}

/** Throws if the engine cannot see what a runtime's containers write, because a snapshot would then lack it. */
export async function checkSnapshotsWork(builder: Builder, given?: string): Promise<void> {
  const { engine } = builder;
  if (
    isUsualRuntime(engine, given) ||
    (await once(engine, `files ${given}`, () => works(builder, "files", given)))
  )
    return;
  const runtime = given ?? engine.confinement.runtime;
  throw new ProctorError(
    "setup_failed",
    `The runtime ${runtime} hides a sandbox's files from the engine, so a snapshot or a fork would lose them. For gVisor, add "--overlay2=none" to runtimes.${runtime}.runtimeArgs in Docker's daemon.json, and restart Docker.`,
  );
}

import type { Engine } from "../../engine/engine.js";
import type { Host } from "../../engine/host.js";
import { messageOf, ProctorError } from "../../errors.js";
import { type Builder, foreignPlatformOf, type Image } from "../../image/build-image.js";
import type { Backend, ResourceLimits } from "../backend.js";
import { DIRECT_PIDS_EACH, directBackend } from "./direct/index.js";
import { obstacleOn } from "./direct/self-check.js";
import { ENGINE_PIDS_EACH, engineBackend } from "./engine.js";

/** Every backend, by name. Each must pass the tests in tests/sandbox/backends. */
export const BACKENDS = {
  direct: directBackend,
  engine: engineBackend,
} satisfies Record<string, (builder: Builder) => Backend | Promise<Backend>>;

export type BackendName = keyof typeof BACKENDS;

export interface BackendChoice {
  name: BackendName;
  /** Why `auto` did not choose the direct backend. */
  reason?: string;
  backend: Backend;
}

const choosing = new WeakMap<Engine, Promise<BackendChoice>>();
const chosen = new WeakMap<Engine, BackendChoice>();

/** Reads PROCTOR_BACKEND, and throws if it names no backend. */
export function backendSetting({ env }: Host): BackendName | "auto" {
  const setting = env.PROCTOR_BACKEND?.trim().toLowerCase() || "auto";
  if (setting === "auto" || Object.hasOwn(BACKENDS, setting)) return setting as BackendName | "auto";
  const names = ["auto", ...Object.keys(BACKENDS)].join(", ");
  throw new ProctorError(
    "bad_request",
    `PROCTOR_BACKEND is "${env.PROCTOR_BACKEND}". It must be one of ${names}.`,
  );
}

async function choose(builder: Builder): Promise<BackendChoice> {
  const { engine, log } = builder;
  const setting = backendSetting(engine.host);
  const name = setting === "auto" ? "direct" : setting;
  try {
    return { name, backend: await BACKENDS[name](builder) };
  } catch (cause) {
    // An engine that is down says nothing about whether it can run a holder.
    if (!(await engine.answers())) throw cause;
    const reason = `A holder cannot start: ${messageOf(cause).replace(/\.$/, "")}.`;
    if (setting !== "auto")
      throw new ProctorError("setup_failed", `${reason} Set PROCTOR_BACKEND to auto or engine.`, { cause });
    log(`Sandboxes start through the engine, which is slower. ${reason}`);
    return { name: "engine", reason, backend: BACKENDS.engine(builder) };
  }
}

/** Chooses an engine's backend the first time that it is asked, which may start a holder. */
export function chooseBackend(builder: Builder): Promise<BackendChoice> {
  const { engine, log } = builder;
  let choice = choosing.get(engine);
  if (!choice) {
    choice = choose({ engine, log });
    choosing.set(engine, choice);
    choice.then(
      (made) => chosen.set(engine, made),
      () => choosing.delete(engine),
    );
  }
  return choice;
}

/** The backend for containers with these limits. Only the engine has other runtimes, such as gVisor, and other platforms. */
export async function backendOf(
  builder: Builder,
  { runtime }: Pick<ResourceLimits, "runtime">,
  image?: Image,
): Promise<Backend> {
  return runtime || foreignPlatformOf(builder.engine, image)
    ? BACKENDS.engine(builder, runtime)
    : (await chooseBackend(builder)).backend;
}

/** The backend that has been chosen, if one has. This never starts a holder. */
export function backendInUse(engine: Engine): Backend | undefined {
  return chosen.get(engine)?.backend;
}

/** The processes and threads that an idle sandbox takes, on the backend that is in use or is likely to be. */
export function pidsPerSandbox(engine: Engine): number {
  const isDirect = backendSetting(engine.host) !== "engine" && !obstacleOn(engine);
  return backendInUse(engine)?.pidsEach ?? (isDirect ? DIRECT_PIDS_EACH : ENGINE_PIDS_EACH);
}

export async function closeBackend(engine: Engine): Promise<void> {
  await (await choosing.get(engine)?.catch(() => undefined))?.backend.close?.();
}

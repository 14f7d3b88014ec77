import { messageOf } from "../errors.js";
import { BASE_IMAGE } from "../image/base-image.js";
import { findImage } from "../image/build-image.js";
import { formatBytes } from "../limits.js";
import type { Proctor } from "../proctor.js";
import {
  checkSnapshotsWork,
  limitsWarning,
  TRIED_LIMITS,
  tryLimits,
} from "../sandbox/backends/engine-trial.js";
import { backendSetting, chooseBackend } from "../sandbox/backends/index.js";
import { withProctor } from "./control-plane.js";
import type { CommonOptions } from "./load-tasks.js";
import { print, printJson } from "./output.js";

interface Check {
  name: string;
  ok: boolean;
  /** Proctor works, but not as well as it could. */
  warning?: boolean;
  detail: string;
}

async function checkLimits(proctor: Proctor): Promise<Check & { unenforced?: string[] }> {
  try {
    const unenforced = await tryLimits(proctor);
    if (unenforced.length === 0)
      return { name: "limits", ok: true, detail: TRIED_LIMITS.join(", "), unenforced };
    return {
      name: "limits",
      ok: true,
      warning: true,
      detail: limitsWarning(proctor.engine, unenforced),
      unenforced,
    };
  } catch (error) {
    return { name: "limits", ok: false, detail: messageOf(error) };
  }
}

/** Returns a check only if the engine's default runtime cannot take snapshots. */
function checkSnapshots(proctor: Proctor): Promise<Check[]> {
  return checkSnapshotsWork(proctor).then(
    () => [],
    (error) => [{ name: "snapshots", ok: true, warning: true, detail: messageOf(error) }],
  );
}

async function trySandbox(proctor: Proctor, signal: AbortSignal): Promise<Check> {
  try {
    await using sandbox = await proctor.startSandbox({ image: BASE_IMAGE, ttl: 60, signal });
    const { exitCode, stdout, stderr } = await sandbox.exec(
      "python3 --version && git --version && uv --version",
    );
    return { name: "sandbox", ok: exitCode === 0, detail: (stdout + stderr).trim().replaceAll("\n", ", ") };
  } catch (error) {
    return { name: "sandbox", ok: false, detail: messageOf(error) };
  }
}

async function tryBackend(proctor: Proctor): Promise<{ name: string; reason?: string; ok: boolean }> {
  try {
    const { name, reason } = await chooseBackend(proctor);
    return { name, reason, ok: true };
  } catch (error) {
    return { name: backendSetting(proctor.host), reason: messageOf(error), ok: false };
  }
}

export function doctor({ json }: CommonOptions): Promise<void> {
  return withProctor(async (proctor, signal) => {
    const { info, containers } = proctor.engine;
    const base = await findImage(proctor.engine, BASE_IMAGE);
    const live = await containers.count();
    const { unenforced = info.unenforced, ...limits } = await checkLimits(proctor);
    const { ok, ...backend } = await tryBackend(proctor);
    const checks: Check[] = [
      {
        name: "engine",
        ok: true,
        detail: `${info.product} ${info.version} at ${info.host} (${info.source})`,
      },
      {
        name: "capacity",
        ok: true,
        detail: `${info.cpus} CPUs, ${formatBytes(info.memory)}, ${live} containers of Proctor`,
      },
      limits,
      ...(await checkSnapshots(proctor)),
      { name: "backend", ok, detail: [backend.name, backend.reason].filter(Boolean).join(". ") },
      { name: "store", ok: true, detail: proctor.store.name },
      {
        name: "base image",
        ok: base !== undefined,
        detail: base ? BASE_IMAGE : "Missing. Run `proctor setup`.",
      },
      ...(base ? [await trySandbox(proctor, signal)] : []),
    ];
    if (json) printJson({ engine: { ...info, unenforced }, backend, checks });
    else
      for (const { name, ok, warning, detail } of checks)
        print(`${warning ? "WARN  " : ok ? "ok    " : "FAILED"}  ${name.padEnd(10)}  ${detail}`);
    process.exitCode = checks.every(({ ok }) => ok) ? 0 : 1;
  });
}

import { messageOf } from "../errors.js";
import { BASE_IMAGE } from "../image/base-image.js";
import { findImage } from "../image/build-image.js";
import { formatBytes } from "../limits.js";
import type { Proctor } from "../proctor.js";
import { backendSetting, chooseBackend } from "../sandbox/backends/index.js";
import { withProctor } from "./control-plane.js";
import type { CommonOptions } from "./load-tasks.js";
import { print, printJson } from "./output.js";

interface Check {
  name: string;
  ok: boolean;
  detail: string;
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
    const unenforced = info.unenforced.join(", ");
    const live = await containers.count();
    const { ok, ...backend } = await tryBackend(proctor);
    const checks: Check[] = [
      { name: "engine", ok: true, detail: `Docker ${info.version} at ${info.host} (${info.source})` },
      {
        name: "capacity",
        ok: true,
        detail: `${info.cpus} CPUs, ${formatBytes(info.memory)}, ${live} containers of Proctor`,
      },
      {
        name: "limits",
        ok: !unenforced,
        detail: unenforced ? `The engine cannot limit ${unenforced}.` : "cpus, memory, pids",
      },
      { name: "backend", ok, detail: [backend.name, backend.reason].filter(Boolean).join(". ") },
      { name: "store", ok: true, detail: proctor.store.name },
      {
        name: "base image",
        ok: base !== undefined,
        detail: base ? BASE_IMAGE : "Missing. Run `proctor setup`.",
      },
      ...(base ? [await trySandbox(proctor, signal)] : []),
    ];
    if (json) printJson({ engine: info, backend, checks });
    else
      for (const { name, ok, detail } of checks)
        print(`${ok ? "ok    " : "FAILED"}  ${name.padEnd(10)}  ${detail}`);
    process.exitCode = checks.every(({ ok }) => ok) ? 0 : 1;
  });
}

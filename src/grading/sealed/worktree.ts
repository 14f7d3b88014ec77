import { GRADER_SCRATCH, type GraderInputs } from "../../image/grader-image.js";
import { NO_PRIVATE_FILES, PRIVATE_MOUNT } from "../../image/private-volume.js";
import { newId } from "../../new-id.js";
import type { SandboxHost } from "../../sandbox/pool.js";
import { ROOT, type Sandbox, type SandboxSpec } from "../../sandbox/sandbox.js";
import { quoted } from "../../shell-quote.js";
import { leavesOf } from "../../task/check.js";
import { PRIVATE } from "../../task/task.js";
import { type GraderCommands, readClipped } from "../grading.js";
import { prepareScratch } from "../system-grader.js";
import { ownPathsOf } from "./own-paths.js";
import { type Supervised, startBeside, supervise } from "./supervisor.js";

// These functions seal a worktree's grader when it grades a whole system. It then runs beside a copy of that system.

/** The copy of the agent's system has no private files, unless the task exposes some to submitted code. */
export function withoutPrivateFiles(spec: SandboxSpec, { config }: GraderInputs): SandboxSpec {
  if (config.grader.expose.length > 0) return spec;
  const mounts = spec.mounts?.map((mount) =>
    mount.path === PRIVATE_MOUNT ? { ...mount, volume: NO_PRIVATE_FILES } : mount,
  );
  return { ...spec, mounts };
}

export interface SealedGrader extends GraderCommands, AsyncDisposable {
  sandbox: Sandbox;
  /** What its commands have found so far. */
  findings: Supervised["findings"];
}

export async function startSealedGrader(
  host: SandboxHost,
  system: Sandbox,
  spec: SandboxSpec,
  { config: { grader } }: GraderInputs,
): Promise<SealedGrader> {
  const scripts = [grader.command, ...leavesOf(grader.checks ?? []).map(({ bash }) => bash)].join("\n");
  const paths = ownPathsOf(scripts, system.plan.image, "/root");
  const running = { sandbox: system, lasts: false };
  const supervision = {
    mode: "sealed" as const,
    ...paths,
    tests: PRIVATE,
    results: GRADER_SCRATCH,
    hasKit: true,
  };
  const sandbox = await startBeside(host, running, paths, spec);
  const sealed: SealedGrader = {
    sandbox,
    findings: { tampering: [] },
    async exec(command, { cwd, env = {}, timeout = 0, signal }) {
      const errors = `${GRADER_SCRATCH}/${newId("stderr")}`;
      const line = typeof command === "string" ? command : command.map(quoted).join(" ");
      const shell = `exec 2> ${errors}\n${line}`;
      const { ran, findings } = await supervise(sandbox, running, supervision, {
        shell,
        cwd,
        user: ROOT,
        env,
        timeout,
        signal,
      });
      const all = [...(sealed.findings.tampering ?? []), ...(findings.tampering ?? [])];
      const tampering = [...new Map(all.map((each) => [each.path, each])).values()].slice(0, 100);
      sealed.findings = { ...findings, ...sealed.findings, tampering };
      return { ...ran, stdout: ran.stderr, stderr: await readClipped({ sandbox, signal }, errors) };
    },
    endProcesses: async (peek) => (await Promise.all([sandbox.endProcesses(peek), system.endProcesses()]))[0],
    [Symbol.asyncDispose]: () => sandbox.close(),
  };
  await prepareScratch(sandbox, spec.signal).catch((error) =>
    sandbox.close().then(() => Promise.reject(error)),
  );
  return sealed;
}

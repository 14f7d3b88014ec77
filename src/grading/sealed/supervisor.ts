import { z } from "zod";
import { ProctorError } from "../../errors.js";
import { GUEST } from "../../image/guest-volume.js";
import { KiB } from "../../limits.js";
import { newId } from "../../new-id.js";
import type { ExecResult } from "../../sandbox/command.js";
import { ROOT, type Sandbox } from "../../sandbox/sandbox.js";
import type { Grade } from "../../store/records.js";
import type { RunningSystem, SystemGrading } from "../submission.js";
import { LOGS, TESTS } from "../test-folders.js";
import type { OwnPaths } from "./own-paths.js";

/** A line of what the applet `supervise` prints: images/guest/supervise.go. */
const Finding = z.union([
  z.object({ path: z.string(), reason: z.string() }),
  z.object({ unsealed: z.string() }),
  z.object({ exitCode: z.int() }),
]);

export interface SupervisedCommand {
  shell: string;
  user: string;
  env: Record<string, string>;
  timeout: number;
  signal?: AbortSignal;
}

export interface Supervised {
  ran: ExecResult;
  /** What the grade has to say about sealing. */
  findings: Pick<Grade, "isolation" | "unsealed" | "tampering">;
}

/** Runs a command in a grader that was started beside the agent's sandbox, where the agent's programs then run. */
export async function supervise(
  grader: Sandbox,
  { sandbox: agent, lasts }: RunningSystem,
  { mode, usesStandIns, fresh, shared, sourced }: SystemGrading & OwnPaths,
  { shell, user, env, timeout, signal }: SupervisedCommand,
): Promise<Supervised> {
  const socket = `@${newId("orders")}`;
  const guard = { PROCTOR_SEALED: usesStandIns ? "stand-ins" : "direct", PROCTOR_SHARED: shared.join(":") };
  const request = {
    ...{
      isSealed: mode === "sealed",
      tests: TESTS,
      results: LOGS.verifier,
      fresh,
      shared,
      sourced,
      lasts,
      socket,
    },
    ...{ shell, user, env: { ...agent.proxyVariables, ...grader.env, ...env, ...guard } },
  };
  await agent.acceptOrders(socket);
  const stdin = JSON.stringify(request);
  const ran = await grader.exec([GUEST, "supervise"], {
    user: ROOT,
    stdin,
    timeout,
    keep: 256 * KiB,
    signal,
  });

  const lines = ran.stdout.split("\n").slice(0, -1);
  const found = lines.map((line) => Finding.parse(JSON.parse(line)));
  const tampering = found.filter((each) => "path" in each);
  const unsealed = found.find((each) => "unsealed" in each);
  const ending = found.find((each) => "exitCode" in each);
  if (!ending && ran.exitCode < 128)
    throw new ProctorError("internal", `The tests' supervisor failed: ${ran.stderr.trim().slice(-1000)}`);
  // Without the supervisor's last word, a reward may be from before the tests ended.
  if (!ending && !ran.timedOut && !ran.outOfMemory)
    throw new ProctorError("bad_submission", "Code that the tests loaded killed their supervisor.");
  return {
    ran: { ...ran, ...ending, stdout: "" },
    findings: mode === "sealed" ? { tampering, ...(unsealed && { ...unsealed, isolation: "none" }) } : {},
  };
}

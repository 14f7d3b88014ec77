import { codeOf, failure, ProctorError } from "../../errors.js";
import type { Builder } from "../../image/build-image.js";
import type { BuiltTask } from "../../session/built-task.js";
import { type BuiltVerifier, PRIVATE_TESTS } from "../../image/harbor-images.js";
import { PRIVATE_MOUNT } from "../../image/private-volume.js";
import { formatBytes, LIMITS } from "../../limits.js";
import { type ExecResult, limitsHit } from "../../sandbox/command.js";
import { startUp } from "../../sandbox/daemon.js";
import { ROOT, Sandbox, type SandboxSpec } from "../../sandbox/sandbox.js";
import { type Grade, ungraded } from "../../store/records.js";
import { type Harbor, LOGS, type Step, TESTS } from "../../formats/harbor/parts.js";
import { packTree } from "../../tree/pack-tree.js";
import { placeArtifacts } from "../captures/artifacts.js";
import type { Graded, GradingOptions } from "../worktree-grader.js";
import { OVERHEAD, readClipped, readIfThere, readLogs } from "../grading.js";
import { parseReward, REWARD_FILES } from "../reward-file.js";
import type { Submission } from "../submission.js";

const SCRIPT = `${TESTS}/test.sh`;
const OUTPUT = `${LOGS.verifier}/test-stdout.txt`;

/** As in Harbor, the script's exit status says nothing: failing tests end with one of their own. */
async function readReward(
  place: { sandbox: Sandbox; signal?: AbortSignal },
  ran: ExecResult,
  timeout: number,
  chosen: string | undefined,
): Promise<Grade> {
  const fail = (code: Parameters<typeof failure>[0], what: string) =>
    ungraded(failure(code, `test.sh ${what}.${limitsHit(ran)}`));
  if (ran.timedOut) return fail("grader_timeout", `did not finish in ${timeout} s`);
  for (const file of REWARD_FILES) {
    try {
      const bytes = await readIfThere(place, `${LOGS.verifier}/${file}`, LIMITS.result);
      if (bytes) return parseReward(bytes, file, chosen);
    } catch (error) {
      if (codeOf(error) === "too_large")
        return fail("bad_result", `wrote a ${file} of more than ${formatBytes(LIMITS.result)}`);
      if (codeOf(error) === "bad_request")
        return fail("bad_result", `left something other than a file at ${file}`);
      throw error;
    }
  }
  return ran.exitCode === 0
    ? fail("bad_result", `wrote no reward.txt or reward.json in ${LOGS.verifier}`)
    : fail("grader_crashed", `ended with status ${ran.exitCode}, and wrote no reward`);
}

/** Runs a Harbor task's tests: on a snapshot of the agent's files, or in a verifier's own image with the artifacts. */
export async function runVerifier(
  builder: Builder,
  built: BuiltTask,
  { system, collected, neighbours, step = 0 }: Submission,
  { inspect, onConnection, signal }: GradingOptions,
): Promise<Graded> {
  const harbor = built.task.harbor as Harbor;
  const { verifier } = harbor.steps[step] as Step;
  const { image, volume } = built.verifiers[step] as BuiltVerifier;
  const { separate, timeout, tests } = verifier;
  const { environment, grader } = built.task.config;
  let unreachable: string | undefined;
  const spec: Omit<SandboxSpec, "image"> = {
    ...{
      role: "grader",
      isSystem: true,
      network: verifier.network,
      hosts: neighbours?.hosts,
      onConnection,
      signal,
    },
    resources: separate?.resources ?? environment,
    mounts: [{ volume, path: PRIVATE_MOUNT }],
    env: (separate ?? harbor).env,
    ttl: timeout && timeout + OVERHEAD + (separate?.health?.wait ?? 0),
    onUnreachable: (host) => {
      unreachable ??= host;
    },
  };
  const starting = image ? Sandbox.start(builder, { ...spec, image }) : system?.start(spec);
  if (!starting) throw new ProctorError("internal", "A Harbor task was graded without a snapshot.");
  await using sandbox = await starting;
  const { files } = sandbox;
  const user = verifier.user ?? sandbox.user;
  await neighbours?.admit(sandbox);
  // The agent may have removed the working folder, which is then for the tests to judge.
  await files.unpack(".", packTree([]), { user: ROOT, signal });
  if (separate) await startUp(sandbox, separate, "The verifier", signal);
  if (separate && collected) await placeArtifacts(sandbox, collected, user, signal);
  if (tests.length > 0) await files.asRoot(["renew", TESTS, PRIVATE_TESTS], signal);
  else await sandbox.exec(["chmod", "+x", SCRIPT], { user: ROOT, cwd: "/", signal });
  await files.asRoot(["renew", LOGS.verifier], signal);

  const options = { user, env: verifier.env, timeout, keep: LIMITS.log, signal };
  const ran = await sandbox.exec(`(${SCRIPT}) > ${OUTPUT} 2>&1`, options);
  await sandbox.endProcesses();
  const place = { sandbox, signal };
  let grade = await readReward(place, ran, timeout, grader.reward);
  // Many a test.sh downloads its test runner, and writes 0 if that fails.
  if (unreachable && (grade.score === null || grade.score === 0)) {
    const message = `The tests could not reach ${unreachable}, and then did not pass. If they are meant to have no network, add --set grader.network=none.`;
    grade = ungraded(failure("host_unreachable", message));
  }
  const log = [
    ...(collected?.notes ?? []),
    (await readClipped(place, OUTPUT)) + ran.stdout + ran.stderr,
  ].join("\n");
  const logs = await readLogs(place, LOGS.verifier);
  await inspect?.(sandbox);
  return { grade: { ...grade, ...(log && { log }) }, logs };
}

import { posix } from "node:path";
import { codeOf, failure, ProctorError } from "../../errors.js";
import type { Image } from "../../image/build-image.js";
import { environmentImage, type ImagePlan } from "../../image/environment-image.js";
import { FilledVolume } from "../../image/filled-volume.js";
import { PRIVATE_MOUNT } from "../../image/private-volume.js";
import { formatBytes, LIMITS } from "../../limits.js";
import type { ResourceLimits } from "../../sandbox/backend.js";
import { type ExecResult, limitsHit } from "../../sandbox/command.js";
import { type Startup, startingAs, startUp } from "../../sandbox/daemon.js";
import { DownloadLog } from "../../sandbox/downloads.js";
import type { SandboxHost } from "../../sandbox/pool.js";
import { ROOT, Sandbox, type SandboxSpec } from "../../sandbox/sandbox.js";
import { type Grade, ungraded } from "../../store/records.js";
import type { Network } from "../../task/network.js";
import { PRIVATE } from "../../task/task.js";
import { packTree } from "../../tree/pack-tree.js";
import { placedUnder, type Tree } from "../../tree/tree.js";
import { placeArtifacts } from "../captures/artifacts.js";
import type { Graded, GradingOptions, StepGrader, TaskImages } from "../grader.js";
import { graderResources, hitLimit, OVERHEAD, readClipped, readIfThere, readLogs } from "../grading.js";
import { parseReward, REWARD_FILES } from "../reward-file.js";
import type { Submission } from "../submission.js";
import { LOGS, TESTS } from "../test-folders.js";

export interface TestScriptPlan {
  /** The contents of /tests. It is absent if the grader's own image has them. */
  tests?: Tree;
  /** The script's time limit in seconds, its user and its variables. */
  timeout: number;
  user?: string;
  env: Record<string, string>;
  /** The name of the reward that is the score, if the script writes several. */
  reward?: string;
  network: Network;
  resources: ResourceLimits;
  /** Variables for every command in the container. */
  containerEnv: Record<string, string>;
  /**
   * Runs the script in a fresh container that has only the artifacts, instead of on a snapshot. Without an image,
   * that container starts from the task's own.
   */
  separate?: { startup: Startup; image?: ImagePlan };
}

/** Where the container finds the tests. /tests is a copy of this folder that the script may write in. */
const PRIVATE_TESTS = `${PRIVATE}/tests`;
const SCRIPT = `${TESTS}/test.sh`;
const OUTPUT = `${LOGS.verifier}/test-stdout.txt`;

/** The script's exit status is ignored if it wrote a reward, because failing tests exit with a non-zero status. */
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

/** The volume holds one step's tests, so that no step can read a later one's. */
function testsVolume(tests: Tree): FilledVolume {
  const files = tests.map((entry) => (entry.path === "test.sh" ? { ...entry, mode: 0o755 } : entry));
  const folder = posix.basename(PRIVATE);
  return new FilledVolume("private", [
    { type: "folder", path: folder, mode: 0o700 },
    ...placedUnder(`${folder}/tests`, files),
  ]);
}

async function runTests(
  plan: TestScriptPlan,
  { host, image, volume }: { host: SandboxHost; image?: Image; volume: FilledVolume },
  { system, collected, neighbours }: Submission,
  { inspect, onConnection, signal }: GradingOptions,
): Promise<Graded> {
  const { separate, timeout, tests } = plan;
  const downloads = new DownloadLog();
  const spec: Omit<SandboxSpec, "image"> = {
    role: "grader",
    isSystem: true,
    resources: graderResources(plan.resources, tests ?? []),
    mounts: [{ volume, path: PRIVATE_MOUNT }],
    env: plan.containerEnv,
    network: plan.network,
    hosts: neighbours?.hosts,
    ttl: timeout && timeout + OVERHEAD + (separate?.startup.health?.wait ?? 0),
    onConnection,
    onDownload: downloads.add,
    signal,
  };
  const starting = image ? Sandbox.start(host, { ...spec, image }) : system?.start(spec);
  if (!starting) throw new ProctorError("internal", "A test script needs a snapshot or an image of its own.");
  await using sandbox = await starting;
  const { files } = sandbox;
  const user = plan.user ?? sandbox.user;
  await neighbours?.admit(sandbox);
  // The agent may have removed the working folder, which is then for the tests to judge.
  await files.unpack(".", packTree([]), { user: ROOT, signal });
  if (separate) await startUp(sandbox, separate.startup, "The verifier", signal);
  if (separate && collected) await placeArtifacts(sandbox, collected, user, signal);
  await Promise.all([
    tests
      ? files.asRoot(["renew", TESTS, PRIVATE_TESTS], signal)
      : sandbox.exec(["chmod", "+x", SCRIPT], { user: ROOT, cwd: "/", signal }),
    files.asRoot(["renew", LOGS.verifier], signal),
  ]);

  const options = { user, env: plan.env, timeout, keep: LIMITS.log, signal };
  const ran = await sandbox.exec(`(${SCRIPT}) > ${OUTPUT} 2>&1`, options);
  await sandbox.endProcesses();
  const place = { sandbox, signal };
  const [grade, output, logs] = await Promise.all([
    readReward(place, ran, timeout, plan.reward),
    readClipped(place, OUTPUT),
    readLogs(place, LOGS.verifier),
  ]);
  const log = [...(collected?.notes ?? []), output + ran.stdout + ran.stderr].join("\n");
  await inspect?.(sandbox);
  return {
    grade: { ...grade, ...(log && { log }) },
    logs,
    hitLimit: hitLimit(ran),
    downloads: downloads.all,
  };
}

/** Grades by running /tests/test.sh, which writes a reward file. */
export async function build(
  plan: TestScriptPlan,
  { builder, host, environment }: TaskImages,
): Promise<StepGrader> {
  const { separate, tests = [] } = plan;
  const own = separate?.image ? await environmentImage(builder, separate.image) : environment;
  const built = { host, image: separate && startingAs(own, separate.startup), volume: testsVolume(tests) };
  return {
    // The script may run the agent's programs with its own rights.
    isolation: "none",
    mountPoints: [PRIVATE_MOUNT],
    grade: (submission, options) => runTests(plan, built, submission, options),
  };
}

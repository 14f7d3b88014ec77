import { posix } from "node:path";
import { ProctorError } from "../../errors.js";
import { LOGS } from "../../grading/test-folders.js";
import type { Startup } from "../../sandbox/daemon.js";
import type { HostVariables } from "../../task/host-grants.js";
import { Build, MAIN } from "../../task/service-settings.js";
import type { TaskFiles } from "../../task/task-files.js";
import type { Tree } from "../../tree/tree.js";
import { composedIn } from "./compose-services.js";
import type { Separate, Step, Verifier } from "./parts.js";
import {
  baselineOf,
  checkOf,
  networkOf,
  resourcesOf,
  type Settings,
  TOML,
  variablesFrom,
} from "./settings.js";
import type { TaskToml, TomlStep } from "./task-toml.js";

export interface Reading extends Settings {
  files: TaskFiles;
  toml: TaskToml;
  host: HostVariables;
  /** How the agent's container starts. */
  startup: Startup;
  /** The builds of separate verifiers, by their folder among the extras. */
  builds: Map<string, Tree>;
}

const CANARY = /^(<!--.*canary.*-->|#.*canary.*)$/i;

/** Reads instruction.md without the canary lines at its top, which Harbor also hides from agents. */
export async function promptIn(files: TaskFiles, folder: string): Promise<string> {
  const path = posix.join(folder, "instruction.md");
  const lines = (await files.text(path))?.split("\n");
  while (CANARY.test(lines?.[0]?.trim() ?? "")) lines?.shift();
  const prompt = lines
    ?.join("\n")
    .replace(/^\s*\n/, "")
    .trimEnd();
  if (!prompt)
    throw new ProctorError("bad_task", `${files.nameOf(path)} ${lines ? "is empty" : "does not exist"}.`);
  return prompt;
}

/** Describes a separate verifier. It uses the step's image or Dockerfile, or else the task's, or else the agent's image. */
async function separateOf(reading: Reading, step: TomlStep | undefined): Promise<Separate | undefined> {
  const { files, toml, host, config, startup, builds } = reading;
  const levels = [
    ...(step ? [{ ...step.verifier, folder: `steps/${step.name}/tests` }] : []),
    { ...toml.verifier, folder: "tests" },
  ];
  const mode = levels
    .map((level) => level.environment_mode ?? (level.environment && "separate"))
    .find(Boolean);
  if (mode !== "separate") return undefined;

  const own = levels.find(({ environment }) => environment)?.environment;
  const environment = own ?? toml.environment;
  const { cpus, memory, pids, runtime, shm, storage } = config.environment;
  const separate = {
    env: variablesFrom(environment.env, `${files.nameOf(TOML)}: verifier.environment.env`, host),
    workdir: environment.workdir,
    health: checkOf(environment.healthcheck),
    network: own && !reading.isSet("environment.network") ? baselineOf(own) : startup.network,
    resources: { cpus, memory, pids, runtime, shm, storage, ...(own && resourcesOf(own)) },
  };
  for (const { environment, folder } of levels) {
    if (environment?.docker_image) return { ...separate, image: environment.docker_image };
    if (!files.has(`${folder}/Dockerfile`) && !files.has(`${folder}/docker-compose.yaml`)) continue;
    const { main, services, own: mounted } = await composedIn(files, folder, separate, host);
    if (Object.keys(services).length > 0 || mounted.mounts.length > 0) {
      const name = files.nameOf(`${folder}/docker-compose.yaml`);
      throw new ProctorError("bad_task", `${name}: a verifier's own services and mounts are not supported.`);
    }
    const { image, build = Build.parse(folder), isOffline, env, ...rest } = main;
    const place = `verifiers/${folder}`;
    if (!image && !builds.has(place)) builds.set(place, await files.extraBuild(place, build));
    return {
      ...{ ...separate, ...rest, image, build: image ? undefined : place },
      env: { ...env, ...separate.env },
      workdir: separate.workdir ?? rest.workdir,
      health: separate.health ?? rest.health,
      network: isOffline ? "none" : separate.network,
    };
  }
  return { ...separate, user: startup.user };
}

async function verifierOf(reading: Reading, step: TomlStep | undefined): Promise<Verifier> {
  const { files, toml, host, config, startup } = reading;
  const separate = await separateOf(reading, step);
  const folders = ["tests", ...(step ? [`steps/${step.name}/tests`] : [])];
  const tests = separate?.image || separate?.build ? [] : folders;
  if (tests.length > 0 && !tests.some((folder) => files.has(`${folder}/test.sh`)))
    throw new ProctorError("bad_task", `${files.nameOf(`${tests.at(-1)}/test.sh`)} does not exist.`);

  const hooks = [...toml.verifier.collect, ...(step?.verifier.collect ?? [])];
  const declared = [...toml.artifacts, ...(step?.artifacts ?? [])];
  const stranger = [...hooks, ...declared].find(
    ({ service }) => service !== MAIN && !Object.hasOwn(config.environment.services, service),
  );
  if (stranger) {
    const problem = `an artifact or a collect hook names the service ${stranger.service}, and there is none`;
    throw new ProctorError("bad_task", `${files.nameOf(TOML)}: ${problem}.`);
  }
  const hasOwnFolder = declared.some(
    ({ source, service }) => service === MAIN && source.replace(/\/+$/, "") === LOGS.artifacts,
  );
  const phase = (step && networkOf(step.verifier)) ?? networkOf(toml.verifier);
  return {
    tests,
    separate,
    timeout:
      (reading.isSet("grader.timeout") ? undefined : step?.verifier.timeout_sec) ?? config.grader.timeout,
    user: step?.verifier.user ?? toml.verifier.user,
    env: variablesFrom(
      { ...toml.verifier.env, ...step?.verifier.env },
      `${files.nameOf(TOML)}: verifier.env`,
      host,
    ),
    network: config.grader.network ?? phase ?? (separate ?? startup).network,
    hooks: hooks.map(({ timeout_sec, ...hook }) => ({ ...hook, timeout: timeout_sec })),
    artifacts: [
      ...(hasOwnFolder ? [] : [{ service: MAIN, source: LOGS.artifacts, exclude: [] }]),
      ...declared,
    ],
  };
}

/** Reads an entry of `[[steps]]`, or the only step of a task that has none. */
export async function stepOf(reading: Reading, step: TomlStep | undefined): Promise<Step> {
  const { agents, environment } = reading.config;
  const own = (key: string) => (reading.isSet(key) ? undefined : step?.agent);
  const { min_reward = {} } = step ?? {};
  return {
    name: step?.name,
    prompt: await promptIn(reading.files, step ? `steps/${step.name}` : ""),
    agent: {
      timeout: own("agents.timeout")?.timeout_sec ?? agents.timeout,
      user: own("environment.user")?.user ?? environment.user,
      network: networkOf(own("environment.network") ?? {}) ?? environment.network,
    },
    health: checkOf(step?.healthcheck),
    verifier: await verifierOf(reading, step),
    minRewards: typeof min_reward === "number" ? { reward: min_reward } : min_reward,
  };
}

import { posix } from "node:path";
import { contentHash } from "../../content-hash.js";
import { ProctorError } from "../../errors.js";
import { TESTS } from "../../grading/test-folders.js";
import { MiB } from "../../limits.js";
import type { SandboxServer } from "../../plan/tools-plan.js";
import type { Startup } from "../../sandbox/daemon.js";
import { HostVariables } from "../../task/host-grants.js";
import { pathMatcher } from "../../task/protection.js";
import { Build } from "../../task/service-settings.js";
import { SOLUTION, type Task } from "../../task/task.js";
import { type TaskFiles, withCleanScripts } from "../../task/task-files.js";
import { findFile, hashTree, isWithin, placedUnder, subtree, type Tree } from "../../tree/tree.js";
import type { FormatOptions } from "../format.js";
import { composedIn } from "./compose-services.js";
import { type Harbor, type Step, workdirOf } from "./parts.js";
import { baselineOf, checkOf, networkOf, resourcesOf, settingsOf, TOML, variablesFrom } from "./settings.js";
import { promptIn, type Reading, stepOf } from "./steps.js";
import { type Environment, parseTaskToml } from "./task-toml.js";

const ENVIRONMENT = "environment";
/** The paths that have a meaning in a Harbor task. */
const SPECIAL = [
  ...["instruction.md", "steps", "tests", "tests/test.sh", "solution", "solution/solve.sh"],
  ...["", "/Dockerfile", "/.dockerignore", "/docker-compose.yaml"].map((path) => ENVIRONMENT + path),
];
const IGNORE = ".harborignore";
/** Only shell scripts are cleaned. A Python file may be a fixture, and Python accepts CRLF and a byte-order mark. */
const SCRIPTS = /\.sh$/;

/** A folder of tests or of a solution, as it will be at `root`. */
async function selected(files: TaskFiles, folder: string, root: string): Promise<Tree> {
  files.refuseLinksAt([folder]);
  let tree = subtree(files.tree, folder);
  for (const { path } of tree.filter((entry) => posix.basename(entry.path) === IGNORE)) {
    const lines = (await files.text(`${folder}/${path}`))?.split("\n") ?? [];
    const isIgnored = pathMatcher([...lines.filter((line) => /^[^#\s]/.test(line)), IGNORE]);
    const prefix = path.slice(0, -IGNORE.length);
    tree = tree.filter(
      (entry) => !entry.path.startsWith(prefix) || !isIgnored(entry.path.slice(prefix.length)),
    );
  }
  return withCleanScripts(files.contained(tree, root, folder), SCRIPTS);
}

/** Collects the solution. Each named step gets a folder with its own solution, or else a copy of the task's. */
async function solutionOf(files: TaskFiles, steps: readonly Step[]): Promise<Tree | undefined> {
  const shared = await selected(files, "solution", SOLUTION);
  const parts: Tree[] = [];
  for (const { name } of steps) {
    const own = name ? await selected(files, `steps/${name}/solution`, SOLUTION) : [];
    const part = own.length > 0 ? own : shared;
    if (!findFile(part, "solve.sh")) return undefined;
    parts.push(name ? placedUnder(name, part) : part);
  }
  return parts.flat();
}

function serversOf({ mcp_servers }: Environment, reader: string, host: HostVariables): SandboxServer[] {
  const expand = (value: string) =>
    value.replace(/\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g, (_, name, fallback) =>
      host.get(reader, name, fallback),
    );
  const servers = mcp_servers.map(
    ({ name, transport, url = "", command = "", args, headers }): SandboxServer => {
      if (transport === "stdio") return { name, command: [command, ...args] };
      const expanded = Object.entries(headers).map(([header, value]) => [header, expand(value)]);
      return { name, url, isSse: transport === "sse", headers: Object.fromEntries(expanded) };
    },
  );
  return [...new Map(servers.map((server) => [server.name, server])).values()];
}

/** The files that are neither the agent's image nor private: services' builds, and what each step brings. */
async function extrasOf(
  { files, config, builds }: Reading,
  steps: readonly Step[],
  open: Tree,
): Promise<Tree> {
  const parts = [...builds.values()];
  for (const [name, { build }] of Object.entries(config.environment.services))
    if (build) parts.push(await files.extraBuild(`services/${name}`, build, open));
  for (const folder of steps.filter(({ name }) => name).map(workdirOf)) {
    const own = files.contained(subtree(files.tree, folder), "/workdir", folder);
    parts.push(placedUnder(folder, await withCleanScripts(own, /^setup\.sh$/)));
  }
  return parts.flat();
}

/** Reads a task in Harbor's format. `folderName` names it if task.toml does not. */
export async function loadHarborTask(
  files: TaskFiles,
  options: FormatOptions,
  folderName: string,
): Promise<Task> {
  files.refuseLinksAt([ENVIRONMENT, "steps", "tests/test.sh", "solution/solve.sh"]);
  const file = files.nameOf(TOML);
  const { toml, warnings } = parseTaskToml((await files.text(TOML)) ?? "", file);
  files.warnings.push(...warnings);
  files.warnOfNearMisses(SPECIAL);
  await files.warnOfCrlfScripts(files.tree.filter(({ path }) => path.startsWith(`${ENVIRONMENT}/`)));
  const { environment, agent, verifier } = toml;
  const host = new HostVariables(options, files.folder === "");
  const env = variablesFrom(environment.env, `${file}: environment.env`, host);
  const baseline = baselineOf(environment);
  const { main, services, limits, own } = await composedIn(
    files,
    ENVIRONMENT,
    { env, network: baseline },
    host,
  );
  const network = main.isOffline ? "none" : baseline;

  const [first] = toml.steps;
  const base = {
    task: {
      name: toml.task?.name ?? folderName,
      description: await promptIn(files, first ? `steps/${first.name}` : ""),
    },
    environment: {
      ...resourcesOf(environment, limits),
      image: environment.docker_image ?? main.image,
      platform: main.platform,
      user: agent.user,
      storage: (environment.storage_mb ?? environment.storage ?? 10_240) * MiB,
      // Harbor's limit assumes a machine that builds nothing else, so Proctor allows more time.
      build_timeout: Math.max(environment.build_timeout_sec, 1800),
      network: networkOf(agent) ?? network,
      services,
    },
    grader: { timeout: verifier.timeout_sec ?? 600 },
    // As in Harbor, an agent cannot ask the tests how it is doing. One attempt lets it say that it is done.
    agents: { timeout: agent.timeout_sec ?? 0, max_attempts: first ? 0 : 1 },
  };
  const { config, isSet } = settingsOf(files, toml, base, options.set);
  const isNetworkSet = isSet("environment.network");
  for (const [name, service] of Object.entries(config.environment.services))
    if (isNetworkSet && service.network !== "none" && !isSet(`environment.services.${name}`))
      service.network = config.environment.network;
  const startup: Startup = {
    ...{ user: main.user, entrypoint: main.entrypoint, command: main.command },
    env: { ...main.env, ...env },
    workdir: environment.workdir ?? main.workdir,
    health: checkOf(environment.healthcheck) ?? main.health,
    ignoresImageHealth: main.ignoresImageHealth,
    network: isNetworkSet ? config.environment.network : network,
  };

  const reading: Reading = { files, toml, host, config, isSet, startup, builds: new Map() };
  const steps: Harbor["steps"] = [await stepOf(reading, first)];
  for (const step of toml.steps.slice(1)) steps.push(await stepOf(reading, step));
  if (!first)
    steps[0].prompt = [config.task.description, config.task.tips].filter(Boolean).join("\n\nTips:\n");

  // The builds of the agent's and services' images never see the tests, whatever context a compose file names.
  const open = files.tree.filter(({ path }) => isWithin(path, ENVIRONMENT));
  const dockerfile = await files.buildOf(main.build ?? Build.parse(ENVIRONMENT), open);
  if (!dockerfile && !config.environment.image) {
    const problem = `does not exist, and ${TOML} has no environment.docker_image`;
    throw new ProctorError("bad_task", `${files.nameOf(`${ENVIRONMENT}/Dockerfile`)} ${problem}.`);
  }
  const isUploaded = !dockerfile && !files.has(`${ENVIRONMENT}/docker-compose.yaml`);

  const hidden: Tree[] = [];
  for (const folder of ["tests", ...toml.steps.map(({ name }) => `steps/${name}/tests`)])
    hidden.push(placedUnder(folder, await selected(files, folder, TESTS)));
  const harbor: Harbor = {
    ...startup,
    ...(own.mounts.length > 0 && { mounts: own.mounts }),
    ...(main.hostNames?.length ? { hostNames: main.hostNames } : {}),
    liveIfRunning: !isSet("grader.live"),
    steps,
    strategy: toml.multi_step_reward_strategy,
    servers: serversOf(environment, `${file}: environment.mcp_servers`, host),
    solutionEnv: variablesFrom(toml.solution.env, `${file}: solution.env`, host),
  };

  if (environment.skills_dir)
    files.warnings.push(`${file}: environment.skills_dir is not passed on to any agent.`);
  const granted = Object.keys(host.used).sort();
  return {
    id: contentHash(hashTree(files.tree), config.task.name, options.set ?? [], granted),
    ...{ name: config.task.name, prompt: steps[0].prompt, config, harbor, dockerfile },
    grader: { kind: "verifier" },
    seed: isUploaded ? files.contained(subtree(open, ENVIRONMENT), "/workdir", ENVIRONMENT) : [],
    private: hidden.flat(),
    graderSource: [],
    solution: await solutionOf(files, steps),
    extras: [...(await extrasOf(reading, steps, open)), ...own.files],
    ...(granted.length > 0 && { secrets: host.used }),
    warnings: [...new Set(files.warnings)],
  };
}

import { posix } from "node:path";
import { ProctorError } from "../../errors.js";
import { explainIssue, fieldName } from "../../explain-issue.js";
import { LOGS, TESTS } from "../../grading/test-folders.js";
import { masked } from "../../mask-secrets.js";
import type { ResourceLimits } from "../../sandbox/backend.js";
import type { Startup } from "../../sandbox/daemon.js";
import { Resources } from "../../task/fields.js";
import type { HostVariables } from "../../task/host-grants.js";
import type { Network } from "../../task/network.js";
import { Build, healthOf, MAIN, ServiceName, ServiceSettings } from "../../task/service-settings.js";
import type { TaskFiles } from "../../task/task-files.js";
import { subtree, type Tree } from "../../tree/tree.js";
import { type ComposeService, parseComposeFile } from "./compose-file.js";
import { HOST_LOGS, ownMountsOf, problemWithMounts } from "./compose-mounts.js";
import type { Lookup } from "./compose-text.js";
import { parseEnvFile } from "./env-file.js";
import type { Mount } from "./parts.js";

const BUILT_IMAGE = "harbor-main";

/** The variables that Harbor provides to a compose file. Tasks for its early versions use them to mount their logs. */
const HARBORS: Record<string, string> = {
  CONTEXT_DIR: ".",
  MAIN_IMAGE_NAME: BUILT_IMAGE,
  PREBUILT_IMAGE_NAME: BUILT_IMAGE,
  TEST_DIR: TESTS,
  NETWORK_MODE: "bridge",
  CPUS: "1",
  MEMORY: "2g",
  ...Object.fromEntries(
    Object.entries(LOGS).flatMap(([kind, path]) => {
      const name = `${kind.toUpperCase()}${kind === "artifacts" ? "" : "_LOGS"}_PATH`;
      return [
        [`HOST_${name}`, HOST_LOGS],
        [`ENV_${name}`, path],
      ];
    }),
  ),
};

/** What a compose file says of the agent's own container. */
export interface Main extends Omit<Startup, "network"> {
  image?: string;
  build?: Build;
  platform?: string;
  isOffline?: boolean;
  /** More names for its own loopback address. */
  hostNames?: string[];
}

export interface Composed {
  main: Main;
  /** The other services, in the form of task.yaml's `environment.services`. */
  services: Record<string, object>;
  /** The limits that the file sets for the agent's container. */
  limits: Partial<Pick<ResourceLimits, "cpus" | "memory" | "pids" | "shm">>;
  /** The task's own files that containers mount, and the tree that has them. */
  own: { mounts: Mount[]; files: Tree };
}

/** A service's limits. Zero and less mean no limit to Compose, and so leave Proctor's default. */
function limitsOf({
  deploy,
  cpus,
  mem_limit,
  pids_limit,
  shm_size,
}: ComposeService): Record<string, unknown> {
  const limits = deploy?.resources?.limits ?? {};
  const all = {
    cpus: limits.cpus ?? cpus,
    memory: limits.memory ?? mem_limit,
    pids: limits.pids ?? pids_limit,
    shm: shm_size,
  };
  return Object.fromEntries(Object.entries(all).filter(([, value]) => Number.parseFloat(String(value)) > 0));
}

const isLoopbackName = ([name, address]: readonly [string, string]) =>
  address === "127.0.0.1" && /^\w[\w.-]{0,252}$/.test(name);

/** Reads the compose file in a folder of the task, if there is one. `env` is that of task.toml. */
export async function composedIn(
  files: TaskFiles,
  folder: string,
  { env, network }: { env: Record<string, string>; network: Network },
  host: HostVariables,
): Promise<Composed> {
  const path = `${folder}/docker-compose.yaml`;
  const [source, file] = [await files.text(path), files.nameOf(path)];
  const composed: Composed = { main: { env: {} }, services: {}, limits: {}, own: { mounts: [], files: [] } };
  if (source === undefined) return composed;
  const refuse = (problem: string) => new ProctorError("bad_task", `${file}: ${problem}.`);

  const known = new Map(Object.entries({ ...env, ...HARBORS }));
  let defaults = new Map<string, string>();
  const lookup: Lookup = {
    find: (name) => known.get(name) ?? host.find(name) ?? defaults.get(name),
    missing: (name, isRequired) => {
      if (isRequired) return host.get(file, name);
      files.warnings.push(`${host.whyNot(file, name)} It is taken as empty.`);
      return "";
    },
  };
  const dotEnv = `${folder}/.env`;
  defaults = parseEnvFile((await files.text(dotEnv)) ?? "", files.nameOf(dotEnv), lookup);
  const { services: all, warnings } = parseComposeFile(source, file, lookup);
  files.warnings.push(...warnings);

  const mountable = { all, tree: subtree(files.tree, folder) };
  const valuesOf = (pairs: ComposeService["environment"]) =>
    Object.fromEntries(
      Object.entries(pairs).map(([name, value]) => [
        name,
        value ?? lookup.find(name) ?? lookup.missing(name, false),
      ]),
    );
  const commonOf = async (name: string, service: ComposeService) => {
    const problem = problemWithMounts(name, mountable);
    if (problem)
      throw refuse(
        `services.${name} ${problem}. That is refused: a container can mount only what is in ${folder}/, and shares no writable files with another`,
      );
    const env = new Map<string, string>();
    const withEarlierFiles: Lookup = { ...lookup, find: (key) => lookup.find(key) ?? env.get(key) };
    for (const { path, required } of service.env_file) {
      const text = await files.text(posix.join(folder, path));
      if (text === undefined && required)
        throw refuse(`services.${name}.env_file ${path} is not in the task's folder`);
      const found = parseEnvFile(text ?? "", files.nameOf(posix.join(folder, path)), withEarlierFiles);
      for (const [key, value] of found) env.set(key, value);
    }
    const { build, image, entrypoint, command, user, working_dir: workdir, healthcheck: check } = service;
    const args = valuesOf(build?.args ?? {});
    const kept = Object.entries(args).find(([, value]) => masked(value, host.used) !== value);
    if (kept)
      throw refuse(
        `services.${name}.build.args.${kept[0]} has a variable of this machine, which the image would keep`,
      );
    return {
      ...{
        entrypoint,
        user,
        workdir,
        platform: service.platform,
        image: build || image === BUILT_IMAGE ? undefined : image,
      },
      command: command?.length ? command : undefined,
      env: { ...Object.fromEntries(env), ...valuesOf(service.environment) },
      build: build && {
        context: /^\/|:\/\//.test(build.context) ? `/${build.context}` : posix.join(folder, build.context),
        ...{ dockerfile: build.dockerfile, target: build.target, args },
      },
      health: check?.test && !check.disable ? healthOf({ ...check, test: check.test }) : undefined,
    };
  };

  for (const [name, service] of Object.entries(all)) {
    const { health, ...common } = await commonOf(name, service);
    const isOffline = service.network_mode === "none";
    const ownHosts = name === MAIN ? service.extra_hosts.filter(isLoopbackName) : [];
    if (ownHosts.length < service.extra_hosts.length)
      files.warnings.push(
        `${file}: some of services.${name}.extra_hosts are ignored, because only main's names for 127.0.0.1 are supported.`,
      );
    if (name === MAIN) {
      const build = Build.optional().safeParse(common.build, { error: explainIssue });
      const [issue] = build.error?.issues ?? [];
      if (issue) throw refuse(`services.main.build.${fieldName(issue.path)} ${issue.message}`);
      const { healthcheck: check } = service;
      composed.main = {
        ...common,
        build: build.data,
        health,
        isOffline,
        hostNames: ownHosts.map(([host]) => host),
      };
      if (check?.disable || check?.test) composed.main.ignoresImageHealth = true;
      const given = limitsOf(service);
      const limits = Resources.safeParse(given, { error: explainIssue });
      for (const { path, message } of limits.error?.issues ?? [])
        files.warnings.push(
          `${file}: the limits of services.main are ignored, because ${fieldName(path)} ${message}.`,
        );
      composed.limits = Object.fromEntries(Object.entries(limits.data ?? {}).filter(([key]) => key in given));
      continue;
    }
    const { hostname, container_name, networks, healthcheck: check, depends_on } = service;
    const aliases = [hostname, container_name, ...Object.values(networks).flatMap((each) => each.aliases)];
    composed.services[name] = {
      ...common,
      healthcheck: health ?? (check?.disable || check?.test ? false : undefined),
      ports: [...new Set([...service.expose, ...service.ports].flat())],
      aliases: aliases.filter((alias) => alias !== name && ServiceName.safeParse(alias).success),
      depends_on: Object.keys(depends_on).filter((other) => other !== MAIN),
      once: Object.values(all).some(
        (other) => other.depends_on[name]?.condition === "service_completed_successfully",
      ),
      network: isOffline ? "none" : network,
      ...limitsOf(service),
    };
  }
  const [issue] = ServiceSettings.safeParse(composed.services, { error: explainIssue }).error?.issues ?? [];
  if (issue) throw refuse(`${fieldName(["services", ...issue.path])} ${issue.message}`);
  return { ...composed, own: ownMountsOf(mountable) };
}

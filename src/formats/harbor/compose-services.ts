import { posix } from "node:path";
import { parseEnv } from "node:util";
import { ProctorError } from "../../errors.js";
import { explainIssue, fieldName } from "../../explain-issue.js";
import { LOGS, TESTS } from "../../grading/test-folders.js";
import { masked } from "../../mask-secrets.js";
import type { Startup } from "../../sandbox/daemon.js";
import type { HostVariables } from "../../task/host-grants.js";
import type { Network } from "../../task/network.js";
import { Build, healthOf, MAIN, ServiceName, ServiceSettings } from "../../task/service-settings.js";
import type { TaskFiles } from "../../task/task-files.js";
import { type ComposeService, parseComposeFile } from "./compose-file.js";
import type { Lookup } from "./compose-text.js";

/** Stands for the folders in which Harbor keeps a trial's logs. */
const HOST_LOGS = "/harbor-logs";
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
  isOffline?: boolean;
}

export interface Composed {
  main: Main;
  /** The other services, in the form of task.yaml's `environment.services`. */
  services: Record<string, object>;
}

function problemWithMounts(name: string, all: Record<string, ComposeService>): string | undefined {
  for (const { type, source = "", target } of all[name]?.volumes ?? []) {
    if (source === HOST_LOGS && name === MAIN) continue;
    if (/(docker|containerd|podman)\.sock/.test(source)) return `mounts the engine's socket ${source}`;
    if (type === "bind" || /^[./~]|[/\\]/.test(source)) return `has the host mount ${source}:${target}`;
    const sharer = Object.keys(all).find(
      (other) => source && other !== name && all[other]?.volumes.some((mount) => mount.source === source),
    );
    if (sharer) return `shares the volume ${source} with ${sharer}`;
  }
  return undefined;
}

/** Reads the compose file in a folder of the task, if there is one. `env` is that of task.toml. */
export async function composedIn(
  files: TaskFiles,
  folder: string,
  { env, network }: { env: Record<string, string>; network: Network },
  host: HostVariables,
): Promise<Composed> {
  const path = `${folder}/docker-compose.yaml`;
  const [source, file] = [await files.text(path), files.nameOf(path)];
  if (source === undefined) return { main: { env: {} }, services: {} };
  const refuse = (problem: string) => new ProctorError("bad_task", `${file}: ${problem}.`);

  const known = new Map(Object.entries({ ...env, ...HARBORS }));
  const defaults = new Map(Object.entries(parseEnv((await files.text(`${folder}/.env`)) ?? "")));
  const lookup: Lookup = {
    find: (name) => known.get(name) ?? host.find(name) ?? defaults.get(name),
    missing: (name, isRequired) => {
      if (isRequired) return host.get(file, name);
      files.warnings.push(`${host.whyNot(file, name)} It is taken as empty.`);
      return "";
    },
  };
  const { services: all, warnings } = parseComposeFile(source, file, lookup);
  files.warnings.push(...warnings);

  const valuesOf = (pairs: ComposeService["environment"]) =>
    Object.fromEntries(
      Object.entries(pairs).map(([name, value]) => [
        name,
        value ?? lookup.find(name) ?? lookup.missing(name, false),
      ]),
    );
  const commonOf = async (name: string, service: ComposeService) => {
    const problem = problemWithMounts(name, all);
    if (problem)
      throw refuse(
        `services.${name} ${problem}. That is refused: no container sees files of the machine or of another`,
      );
    const env: Record<string, string> = {};
    for (const { path, required } of service.env_file) {
      const text = await files.text(posix.join(folder, path));
      if (text === undefined && required)
        throw refuse(`services.${name}.env_file ${path} is not in the task's folder`);
      Object.assign(env, parseEnv(text ?? ""));
    }
    const { build, image, entrypoint, command, user, working_dir: workdir, healthcheck: check } = service;
    const args = valuesOf(build?.args ?? {});
    const kept = Object.entries(args).find(([, value]) => masked(value, host.used) !== value);
    if (kept)
      throw refuse(
        `services.${name}.build.args.${kept[0]} has a variable of this machine, which the image would keep`,
      );
    return {
      ...{ entrypoint, user, workdir, image: build || image === BUILT_IMAGE ? undefined : image },
      command: command?.length ? command : undefined,
      env: { ...env, ...valuesOf(service.environment) },
      build: build && {
        context: /^\/|:\/\//.test(build.context) ? `/${build.context}` : posix.join(folder, build.context),
        ...{ dockerfile: build.dockerfile, target: build.target, args },
      },
      health: check?.test && !check.disable ? healthOf({ ...check, test: check.test }) : undefined,
    };
  };

  const composed: Composed = { main: { env: {} }, services: {} };
  for (const [name, service] of Object.entries(all)) {
    const { health, ...common } = await commonOf(name, service);
    const isOffline = service.network_mode === "none";
    if (name === MAIN) {
      const build = Build.optional().safeParse(common.build, { error: explainIssue });
      const [issue] = build.error?.issues ?? [];
      if (issue) throw refuse(`services.main.build.${fieldName(issue.path)} ${issue.message}`);
      composed.main = { ...common, build: build.data, health, isOffline };
      continue;
    }
    const { hostname, container_name, networks, healthcheck: check, depends_on } = service;
    const aliases = [hostname, container_name, ...Object.values(networks).flatMap((each) => each.aliases)];
    const limits = service.deploy?.resources?.limits ?? {};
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
      cpus: limits.cpus ?? service.cpus,
      memory: limits.memory ?? service.mem_limit,
      pids: limits.pids ?? service.pids_limit,
    };
  }
  const [issue] = ServiceSettings.safeParse(composed.services, { error: explainIssue }).error?.issues ?? [];
  if (issue) throw refuse(`${fieldName(["services", ...issue.path])} ${issue.message}`);
  return composed;
}

import { ProctorError } from "../../errors.js";
import { isMap } from "../../is-map.js";
import { MiB } from "../../limits.js";
import type { TaskConfig } from "../../task/config.js";
import { parseConfigFile } from "../../task/config-file.js";
import type { HostVariables } from "../../task/host-grants.js";
import type { Network } from "../../task/network.js";
import { type Health, healthOf } from "../../task/service-settings.js";
import type { TaskFiles } from "../../task/task-files.js";
import type { Composed } from "./compose-services.js";
import type { Environment, Healthcheck, PhaseNetwork, TaskToml } from "./task-toml.js";

// This file translates Harbor's settings into Proctor's.

export const TOML = "task.toml";

export function networkOf({ network_mode, allowed_hosts = [] }: PhaseNetwork): Network | undefined {
  if (network_mode === "allowlist") return { allow: allowed_hosts };
  return network_mode && (network_mode === "public" ? "open" : "none");
}

export const baselineOf = (environment: Environment): Network =>
  networkOf(environment) ?? (environment.allow_internet === false ? "none" : "open");

/** Harbor leaves unlimited what a task does not ask for. Proctor limits every container. task.toml overrides Compose. */
export function resourcesOf(
  { cpus, memory, memory_mb = memory }: Environment,
  composed: Composed["limits"] = {},
) {
  const defaults = { cpus: 1, memory: 2048 * MiB, pids: 2048 };
  return { ...defaults, ...composed, ...(cpus && { cpus }), ...(memory_mb && { memory: memory_mb * MiB }) };
}

export function checkOf(check: Healthcheck | undefined): Health | undefined {
  if (!check) return undefined;
  const {
    command,
    interval_sec: interval,
    timeout_sec: timeout,
    start_period_sec: start_period,
    retries,
  } = check;
  return healthOf({ test: ["CMD-SHELL", command], interval, timeout, start_period, retries });
}

/** As in Harbor, a host variable is substituted only if the whole value is `${NAME}` or `${NAME:-default}`. */
export function variablesFrom(table: Record<string, string>, reader: string, host: HostVariables) {
  const entries = Object.entries(table).map(([key, value]) => {
    const [, name, fallback] = /^\$\{([^}:]+)(?::-(.*))?\}$/.exec(value) ?? [];
    return [key, name ? host.get(reader, name, fallback) : value] as const;
  });
  return Object.fromEntries(entries);
}

const flattened = (value: unknown, path: string): string[] =>
  isMap(value)
    ? Object.entries(value).flatMap(([key, each]) => flattened(each, path ? `${path}.${key}` : key))
    : [`${path}=${JSON.stringify(value, (_, each) => (typeof each === "bigint" ? Number(each) : each))}`];

/** These keys of task.yaml have no effect, because a Harbor task has no worktree and its grader is test.sh. */
const FOREIGN =
  /^(workspace\.|environment\.reuse|grader\.(command|checks|entrypoint|scenario|setup|private|protect|expose|isolation|allow_links|args)\b)/;

export interface Settings {
  config: TaskConfig;
  /** Whether the user chose this key's value, which then holds in every step. */
  isSet(key: string): boolean;
}

/** Returns the task's settings in task.yaml's form. `[metadata.proctor]` overrides them, and `--set` overrides that. */
export function settingsOf(
  files: TaskFiles,
  toml: TaskToml,
  base: object,
  set: readonly string[] = [],
): Settings {
  const own = flattened(toml.metadata?.proctor ?? {}, "");
  const all = [...own, ...set];
  const name = files.nameOf(TOML);
  const reworded = (message: string) =>
    own
      .reduce(
        (text, setting) => text.replaceAll(`--set ${setting}`, () => `${name}, metadata.proctor`),
        message,
      )
      .replaceAll(`${name}:1:`, () => `${name}:`);
  try {
    const { config, warnings } = parseConfigFile(Buffer.from(JSON.stringify(base)), name, all);
    const keys = all.map((setting) => setting.split("=")[0]?.trim() ?? "");
    const ignored = keys.filter((key) => FOREIGN.test(key));
    files.warnings.push(
      ...warnings.map(reworded),
      ...ignored.map((key) => `${key} has no effect on a Harbor task.`),
    );
    config.workspace.snapshot = "system";
    return { config, isSet: (key) => keys.some((each) => `${each}.`.startsWith(`${key}.`)) };
  } catch (cause) {
    if (!(cause instanceof ProctorError)) throw cause;
    throw new ProctorError(cause.code, reworded(cause.message), { cause });
  }
}

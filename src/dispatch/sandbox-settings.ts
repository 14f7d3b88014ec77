import { z } from "zod";
import type { Engine } from "../engine/engine.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { formatBytes, GiB, LIMITS } from "../limits.js";
import { CommandVariables, SandboxPath } from "../sandbox/command.js";
import { Labels } from "../store/placements.js";
import { ImageName, memory, numeric, UserName } from "../task/fields.js";
import { Network } from "../task/network.js";
import { Health, ServiceSettings } from "../task/service-settings.js";

const Size = z
  .union([z.number(), z.string()], "must be a number of bytes, or a size such as 512m or 2g")
  .transform((given, context) => {
    const { data, error } = memory.safeParse(given);
    for (const { message } of error?.issues ?? []) context.addIssue({ code: "custom", message });
    return data as number;
  });

const SandboxLimits = z.object({
  cpus: z.number().min(0.01).optional().describe("1 by default."),
  memory: Size.optional().describe("In bytes, or as in 512m. 1g by default."),
  pids: z.int().min(32).optional().describe("Processes and threads. 512 by default."),
  shm: Size.optional().describe("The size of /dev/shm."),
  storage: Size.optional().describe("What it may write. 10g by default."),
});
type SandboxLimits = z.output<typeof SandboxLimits>;

const Startup = z.strictObject({
  entrypoint: z.array(z.string()).optional(),
  command: z
    .array(z.string())
    .optional()
    .describe("The entrypoint's arguments. By default, a command that waits."),
  healthcheck: z
    .union([z.literal(false), Health], "must be { command, timeout, wait } or false")
    .optional()
    .describe("Awaited in place of the image's."),
});

/** What a sandbox is made of. A fork and a snapshot keep all of it. */
export const ContainerSettings = z.object({
  image: ImageName.optional(),
  env: CommandVariables.optional().describe("For every command."),
  ...SandboxLimits.shape,
  user: UserName.optional().describe("Who runs commands and owns new files, in place of the image's user."),
  cwd: SandboxPath.regex(/^\//, "must be an absolute path")
    .optional()
    .describe("It is created if it is missing."),
  network: Network.optional().describe("None by default. A task has its own."),
  services: ServiceSettings.optional().describe("As in task.yaml, but each has an image and no build."),
  system: z
    .boolean()
    .optional()
    .describe("Gives root the capabilities that package managers and daemons need."),
  startup: Startup.optional().describe("With this, even if it is empty, the image's entrypoint runs."),
  hostNames: z
    .array(z.string().regex(/^\w[\w.-]{0,252}$/, "must be a host's name"))
    .max(16)
    .optional()
    .describe("More names for its own loopback address."),
});
export type ContainerSettings = z.output<typeof ContainerSettings>;

const Ttl = z.number().min(1).max(LIMITS.seconds);

export const RowId = z
  .union([z.string().max(200), z.int()], "must be a row's id")
  .optional()
  .describe("Which row, for a task that has rows.");

export const SandboxSettings = ContainerSettings.extend({
  snapshot: z.string().min(1).max(100).optional().describe("The id or the name of a snapshot to start from."),
  row: RowId,
  labels: Labels.optional(),
  reuse: z.boolean().optional().describe("In place of the task's environment.reuse."),
  ttl: Ttl.default(3600).describe("Seconds until the sandbox is removed."),
});

export const SandboxChanges = z.strictObject({
  ttl: Ttl.optional().describe("Seconds from now until the sandbox is removed."),
  network: Network.optional().describe("Open connections end. It cannot change to or from bridge."),
  service: z.string().optional().describe("Changes this service's network instead of the sandbox's."),
});
export type SandboxChanges = z.input<typeof SandboxChanges>;

/** The fields of `T` that are not undefined, so that spreading them hides no default. */
export const defined = <T extends object>(fields: T) =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as T;

export const limitsIn = (settings: SandboxLimits): SandboxLimits => defined(SandboxLimits.parse(settings));

/** Throws if the request has a field that does not go with its source. */
export function refuseFields(settings: object, names: string[], reason: string): void {
  const found = Object.keys(defined(settings)).find((name) => names.includes(name));
  if (found) throw new ProctorError("bad_request", `The request must have no ${found} with ${reason}.`);
}

const CeilingVariables = z.object({
  PROCTOR_MAX_CPUS: numeric(z.number().min(0.01)).optional(),
  PROCTOR_MAX_MEMORY: memory.optional(),
  PROCTOR_MAX_PIDS: numeric(z.int().min(32).max(1_000_000)).optional(),
  PROCTOR_MAX_STORAGE: memory.optional(),
});

/** The most that one container of a caller's sandbox may have. */
export class Ceilings {
  readonly #chosen: SandboxLimits;
  readonly #all: Required<SandboxLimits>;

  constructor({ host, info }: Engine) {
    const names = Object.keys(CeilingVariables.shape);
    const given = parseInput(
      CeilingVariables,
      defined(Object.fromEntries(names.map((name) => [name, host.env[name] || undefined]))),
    );
    const { PROCTOR_MAX_CPUS: cpus, PROCTOR_MAX_MEMORY: memory } = given;
    this.#chosen = defined({
      cpus,
      memory,
      shm: memory,
      pids: given.PROCTOR_MAX_PIDS,
      storage: given.PROCTOR_MAX_STORAGE,
    });
    const machine = {
      cpus: info.cpus,
      memory: info.memory,
      shm: info.memory,
      pids: 8192,
      storage: 100 * GiB,
    };
    this.#all = { ...machine, ...this.#chosen };
  }

  /** Lowers defaults to the ceilings. */
  lower<T extends SandboxLimits>(defaults: T): T {
    const entries = Object.entries(limitsIn(defaults)) as [keyof SandboxLimits, number][];
    return {
      ...defaults,
      ...Object.fromEntries(entries.map(([key, value]) => [key, Math.min(value, this.#all[key])])),
    };
  }

  /** Throws if the caller asks for too much, for the sandbox or for one of its services. */
  check({ services = {}, ...own }: Pick<ContainerSettings, "services"> & SandboxLimits): void {
    this.#check(own, this.#all, "");
    for (const [name, service] of Object.entries(services))
      this.#check(service, this.#all, `services.${name}.`);
  }

  /** A task's own limits are held only to the ceilings that were set, because runs accept them on any machine. */
  checkTask(containers: SandboxLimits[]): void {
    for (const limits of containers) this.#check(limits, this.#chosen, "The task's ");
  }

  #check(limits: SandboxLimits, ceilings: SandboxLimits, lead: string): void {
    for (const [key, most] of Object.entries(ceilings) as [keyof SandboxLimits, number][]) {
      const asked = limits[key] ?? 0;
      if (asked <= most) continue;
      const shown = key === "cpus" || key === "pids" ? String : formatBytes;
      const variable = `PROCTOR_MAX_${key === "shm" ? "MEMORY" : key.toUpperCase()}`;
      const message = `${lead}${key} must be at most ${shown(most)}, not ${shown(asked)}. The server's ${variable} sets that ceiling.`;
      throw new ProctorError("bad_request", message);
    }
  }
}

import { distance } from "fastest-levenshtein";
import { parse, TomlError } from "smol-toml";
import { z } from "zod";
import { ProctorError } from "../../errors.js";
import { explainIssue, fieldName } from "../../explain-issue.js";
import { isMap } from "../../is-map.js";
import { LIMITS, nestsTooDeep } from "../../limits.js";
import { withOddSpace } from "../../odd-spaces.js";
import {
  duration,
  filled,
  ImageName,
  numeric,
  Seconds,
  ShellLine,
  text,
  UserName,
  Variables,
  word,
} from "../../task/fields.js";
import { AllowedHost } from "../../task/network.js";
import { MAIN } from "../../task/service-settings.js";

const seconds = duration();
const env = Variables.default({});
const unused = z.unknown().optional();
const unsupported = (what: string) => `asks for ${what}, which Proctor does not support`;

const PhaseNetwork = z.object({
  network_mode: z.enum(["public", "no-network", "allowlist"]).optional(),
  allowed_hosts: z.array(AllowedHost).max(1000).optional(),
});
export type PhaseNetwork = z.output<typeof PhaseNetwork>;

const needsAllowlist = z.refine<PhaseNetwork>(
  ({ network_mode, allowed_hosts }) => !allowed_hosts?.length || network_mode === "allowlist",
  { path: ["allowed_hosts"], message: 'needs network_mode = "allowlist"' },
);

const MEGABYTES: Record<string, number> = { K: 1 / 1024, M: 1, G: 1024 };
/** The old spelling of a size, in MiB. */
export const OldSize = z.string().transform((size, context) => {
  const [, amount, unit = ""] = /^(\d+\.?\d*|\.\d+) *([KMG])(?:I?B)?$/.exec(size.trim().toUpperCase()) ?? [];
  if (amount) return Math.floor(Number(amount) * (MEGABYTES[unit] as number));
  context.addIssue({ code: "custom", message: 'must be a size such as "2G" or "512M"' });
  return z.NEVER;
});
const megabytes = numeric(
  z
    .int()
    .min(32)
    .max(4096 * 1024),
);

const Healthcheck = z.object({
  command: ShellLine,
  interval_sec: seconds.default(5),
  timeout_sec: seconds.default(30),
  start_period_sec: seconds.default(0),
  start_interval_sec: unused,
  retries: numeric(z.int().min(0)).default(3),
});
export type Healthcheck = z.output<typeof Healthcheck>;

const McpServer = z
  .object({
    name: filled,
    transport: z.enum(["sse", "streamable-http", "http", "stdio"]).default("sse"),
    url: z.url({ protocol: /^https?$/, error: "must be an http:// or https:// URL" }).optional(),
    command: filled.optional(),
    args: z.array(text).default([]),
    headers: env,
  })
  .refine(({ transport, url }) => transport === "stdio" || url, { path: ["url"], message: "is required" })
  .refine(({ transport, command }) => transport !== "stdio" || command, {
    path: ["command"],
    message: "is required",
  });

const Environment = PhaseNetwork.extend({
  docker_image: z.preprocess((name) => name || undefined, ImageName.optional()),
  build_timeout_sec: duration(Seconds.min(1)).default(600),
  os: z
    .string()
    .refine((os) => os.toLowerCase() === "linux", {
      error: ({ input }) => unsupported(/^windows$/i.test(String(input)) ? "Windows" : `the system ${input}`),
    })
    .optional(),
  gpus: numeric(z.number().max(0, unsupported("a GPU"))).optional(),
  gpu_types: unused,
  tpu: z.never(unsupported("a TPU")).optional(),
  cpus: numeric(z.number().min(0.01)).optional(),
  memory_mb: megabytes.optional(),
  storage_mb: megabytes.optional(),
  memory: OldSize.pipe(z.int().min(32)).optional(),
  storage: OldSize.pipe(z.int().min(32)).optional(),
  allow_internet: z.boolean().optional(),
  env,
  workdir: filled.refine((path) => path.startsWith("/"), "must be an absolute path").optional(),
  healthcheck: Healthcheck.optional(),
  mcp_servers: z.array(McpServer).max(16).default([]),
  skills_dir: filled.optional(),
})
  .check(needsAllowlist)
  .superRefine((given, context) => {
    for (const key of ["memory", "storage"] as const) {
      const [old, now] = [given[key], given[`${key}_mb`]];
      if (old !== undefined && now !== undefined && old !== now)
        context.addIssue({ code: "custom", path: [key], message: `is ${old} MB, and ${key}_mb is ${now}` });
    }
  });
export type Environment = z.output<typeof Environment>;

const noDots = filled.refine((path) => !path.split("/").includes(".."), 'must not have ".." in it');
const Artifact = z.preprocess(
  (value) => (typeof value === "string" ? { source: value } : value),
  z.object({
    source: noDots,
    destination: z.preprocess(
      (path) => path || undefined,
      noDots.refine((path) => /^(?!\/)(?![./]*$)/.test(path), "must be a relative path").optional(),
    ),
    exclude: z.array(filled).default([]),
    service: filled.default(MAIN),
  }),
);
const artifacts = z.array(Artifact).max(100).default([]);

const Phase = PhaseNetwork.extend({ timeout_sec: seconds.optional(), user: UserName.optional() });
const Agent = Phase.check(needsAllowlist).prefault({});
const Hook = z.object({
  command: ShellLine,
  service: filled.default(MAIN),
  timeout_sec: seconds.default(60),
  user: UserName.optional(),
});
const Verifier = Phase.extend({
  env,
  environment_mode: z.enum(["shared", "separate"]).optional(),
  environment: Environment.optional(),
  collect: z.array(Hook).max(100).default([]),
})
  .check(needsAllowlist)
  .refine(({ environment_mode, environment }) => environment_mode !== "shared" || !environment, {
    path: ["environment"],
    message: 'needs environment_mode = "separate"',
  })
  .prefault({});

const Step = z.object({
  name: word(/^(?!\.\.?$)[^\p{Cc}/\\]+$/u, "must be the name of a folder in steps/"),
  agent: Agent,
  verifier: Verifier,
  min_reward: z
    .union([z.number(), z.record(z.string(), z.number())], "must be a number, or a table of them")
    .optional(),
  healthcheck: Healthcheck.optional(),
  artifacts,
});
export type TomlStep = z.output<typeof Step>;

const TaskToml = z.object({
  schema_version: unused,
  version: unused,
  source: unused,
  task: z.looseObject({ name: word(/^[^\p{Cc}]+$/u, "must be one line of text").optional() }).optional(),
  metadata: z.looseObject({ proctor: z.record(z.string(), z.unknown()).optional() }).optional(),
  agent: Agent,
  verifier: Verifier,
  environment: Environment.prefault({}),
  solution: z.object({ env }).prefault({}),
  artifacts,
  multi_step_reward_strategy: z.enum(["mean", "final"]).default("mean"),
  steps: z
    .array(Step)
    .max(LIMITS.steps)
    .refine(
      (steps) => new Set(steps.map(({ name }) => name)).size === steps.length,
      "must each have its own name",
    )
    .default([]),
});
export type TaskToml = z.output<typeof TaskToml>;

/** Returns a warning for each unknown key. Harbor ignores such keys, so they are not errors. */
function unknownIn(given: unknown, kept: unknown, path: PropertyKey[] = []): string[] {
  if (Array.isArray(given) && Array.isArray(kept))
    return given.flatMap((each, index) => unknownIn(each, kept[index], [...path, index]));
  if (!isMap(given) || !isMap(kept)) return [];
  return Object.entries(given).flatMap(([key, value]) => {
    if (Object.hasOwn(kept, key)) return unknownIn(value, kept[key], [...path, key]);
    const near = KEYS.find((known) => known !== key && distance(key.slice(0, 100), known) <= 2);
    return [
      `${fieldName([...path, key])} is not a known key, and is ignored.${near ? ` The nearest is ${near}.` : ""}`,
    ];
  });
}

const KEYS = [TaskToml, Environment, Verifier.unwrap(), Step, Healthcheck].flatMap(({ shape }) =>
  Object.keys(shape),
);

/** Reads task.toml, in any version of its schema. Every complaint names the file and the field. */
export function parseTaskToml(source: string, name: string): { toml: TaskToml; warnings: string[] } {
  let data: unknown;
  try {
    data = parse(source, { integersAsBigInt: "asNeeded" });
  } catch (cause) {
    if (!(cause instanceof TomlError)) throw cause;
    const problem = cause.message.split("\n")[0]?.replace(/^Invalid TOML document: /, "");
    throw new ProctorError(
      "bad_task",
      withOddSpace(`${name}:${cause.line}: this is not valid TOML: ${problem}.`, source),
      {
        cause,
      },
    );
  }
  if (nestsTooDeep(data))
    throw new ProctorError("bad_task", `${name}: lists and tables may nest ${LIMITS.nesting} deep at most.`);
  const parsed = TaskToml.safeParse(data, { error: explainIssue });
  if (!parsed.success) {
    const problems = parsed.error.issues.map(
      ({ path, message }) => `${name}: ${fieldName(path)} ${message}.`,
    );
    throw new ProctorError("bad_task", problems.slice(0, 20).join("\n"));
  }
  return { toml: parsed.data, warnings: unknownIn(data, parsed.data).map((line) => `${name}: ${line}`) };
}

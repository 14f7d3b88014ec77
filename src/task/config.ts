import { posix } from "node:path";
import { z } from "zod";
import { isImageName } from "../engine/images.js";
import { GiB, KiB, LIMITS, MiB } from "../limits.js";

/** YAML leaves a key with nothing after it as null, which means the same as leaving it out. */
const or = <T extends z.ZodType>(schema: T, fallback: unknown) =>
  z.preprocess((value) => value ?? fallback, schema);
const maybe = <T extends z.ZodType>(schema: T) =>
  z.preprocess((value) => value ?? undefined, schema.optional());

/** A number, quoted or not. */
const numeric = <T extends z.ZodType<number>>(schema: T) =>
  z.preprocess(
    (value) => (typeof value === "string" && /^\s*-?\d+(\.\d+)?\s*$/.test(value) ? Number(value) : value),
    schema,
  );

/** Text that YAML may have taken for a number, as in `name: 2048`. */
const text = z.preprocess((value) => (typeof value === "number" ? String(value) : value), z.string());
const filled = text.pipe(z.string().regex(/\S/, "must not be empty"));
const word = (pattern: RegExp, message: string) =>
  text.pipe(z.string().trim().max(255).regex(pattern, message));

export const ShellLine = z
  .string()
  .regex(/\S/, "must not be empty")
  .refine((line) => !line.includes("\0"), "must not hold a NUL")
  .refine(
    (line) => Buffer.byteLength(line) <= LIMITS.argument,
    "must be under 128 KiB: put the rest in a file",
  );

export const Seconds = z.number().min(0).max(LIMITS.seconds);
export const ImageName = z
  .string()
  .trim()
  .refine(isImageName, "must be an image's name, such as proctor/base");
export const UserName = word(
  /^\w[\w.-]*(:\w[\w.-]*)?$/,
  "must be a user's name or number, such as agent or 1000:1000",
);

const UNITS: Record<string, number> = { "": 1, k: KiB, m: MiB, g: GiB };
const memory = z.unknown().transform((value, context) => {
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?)\s*(?:([kmg])i?)?b?$/i.exec(String(value).trim()) ?? [];
  const bytes = Math.round(Number(amount) * (UNITS[unit.toLowerCase()] ?? 1));
  if (bytes >= 32 * MiB && bytes <= 4096 * GiB) return bytes;
  context.addIssue({ code: "custom", message: "must be a size of 32m or more, such as 512m or 2g" });
  return z.NEVER;
});

/** A path below the task's folder, also as Windows spells it. */
const insidePath = filled
  .transform((path) => posix.normalize(path.trim().replaceAll("\\", "/")).replace(/(.)\/$/, "$1"))
  .refine((path) => !/^(\/|\.$|\.\.(\/|$))/.test(path), "must be a path inside the task's folder");

const Environment = z.object({
  image: maybe(ImageName),
  user: maybe(UserName),
  cpus: or(numeric(z.number().min(0.01)), 1),
  memory: or(memory, "1g"),
  // The guest's own threads take about ten.
  pids: or(numeric(z.int().min(32).max(1_000_000)), 512),
  runtime: maybe(word(/^[\w.-]+$/, "must be the name of a runtime of the engine, such as runsc")),
  build_timeout: or(numeric(Seconds.min(1)), 1800),
  network: or(z.literal("none", "only `none` is supported: sandboxes have no network"), "none"),
  reuse: or(z.literal(false, "is not supported: every rollout gets fresh containers"), false),
  tools: or(z.array(z.unknown()).max(0, "is not supported: sandboxes have no bridged tools"), []),
});

const Grader = z.object({
  command: maybe(ShellLine),
  private: or(z.array(insidePath), []),
  protect: or(z.array(filled), []),
  expose: or(z.array(insidePath), []),
  timeout: or(numeric(Seconds), 300),
  direction: or(z.enum(["maximize", "minimize"]), "maximize"),
  args: or(z.record(z.string(), z.unknown()), {}),
});

/** task.yaml. */
export const TaskConfig = z.object({
  task: z.object({
    name: word(/^[^\p{Cc}]+$/u, "must be one line of text"),
    description: filled,
    tips: or(text, ""),
  }),
  environment: or(Environment, {}),
  workspace: or(z.object({ setup: or(z.array(ShellLine), []) }), {}),
  grader: or(Grader, {}),
  agents: or(z.object({ timeout: or(numeric(Seconds), 1200) }), {}),
});
export type TaskConfig = z.output<typeof TaskConfig>;

export type EnvironmentConfig = TaskConfig["environment"];
export const defaultEnvironment = (): EnvironmentConfig => Environment.parse({});

/** Keys that steer CORAL's own orchestrator. They are accepted, and have no effect. */
export const INERT_KEYS: Record<string, string[]> = {
  "": ["run", "sharing", "task_dir"],
  workspace: ["results_dir", "repo_path", "base_dir", "run_dir"],
  grader: ["max_pending_per_agent", "parallel"],
  agents: [
    ...[
      "count",
      "runtime",
      "model",
      "runtime_options",
      "assignments",
      "max_turns",
      "heartbeat",
      "skills",
      "research",
    ],
    ...["stagger_seconds", "gateway", "warmstart", "restart_burst_threshold", "restart_burst_window"],
    ...["restart_pause_seconds", "grader_pending_max_age", "min_clean_runtime_seconds"],
    ...["reflect_every", "heartbeat_every"],
  ],
};

import { posix } from "node:path";
import { z } from "zod";
import { isImageName } from "../engine/image-name.js";
import { parsePlatform } from "../engine/platform.js";
import { GiB, KiB, LIMITS, MiB } from "../limits.js";
import { secondsOf } from "./duration.js";

/** YAML leaves a key with nothing after it as null, which means the same as leaving it out. */
export const or = <T extends z.ZodType>(schema: T, fallback: unknown) =>
  z.preprocess((value) => value ?? fallback, schema);
export const maybe = <T extends z.ZodType>(schema: T) =>
  z.preprocess((value) => value ?? undefined, schema.optional());

const NUMBER = /^\s*[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?\s*$/i;

/** A number, quoted or not. */
export const numeric = <T extends z.ZodType<number>>(schema: T) =>
  z.preprocess((value) => (typeof value === "string" && NUMBER.test(value) ? Number(value) : value), schema);

/** Text that YAML may have taken for a number, as in `name: 2048`. `parseKeepingText` keeps its spelling. */
export const text = z.preprocess((value) => (typeof value === "number" ? String(value) : value), z.string());
export const filled = text.pipe(z.string().regex(/\S/, "must not be empty"));
export const word = (pattern: RegExp, message: string) =>
  text.pipe(z.string().trim().max(255).regex(pattern, message));

export const scalar = z.preprocess((value) => (typeof value === "boolean" ? String(value) : value), text);
export const Variables = z.record(z.string().regex(/^[^=\0]+$/), scalar);

export const ShellLine = z
  .string()
  .regex(/\S/, "must not be empty")
  .refine((line) => !line.includes("\0"), "must not hold a NUL")
  .refine(
    (line) => Buffer.byteLength(line) <= LIMITS.argument,
    "must be under 128 KiB: put the rest in a file",
  );

export const Seconds = z.number().min(0).max(LIMITS.seconds);
/** A number of seconds, or a duration with units such as `10m` or `1h 30m`. */
export const duration = (schema: z.ZodNumber = Seconds) =>
  z.preprocess((value, context) => {
    if (typeof value !== "string") return value;
    const seconds = NUMBER.test(value)
      ? Number(value)
      : secondsOf(value.replace(/(?<=[a-z]) +| +(?=[a-z])/g, ""));
    if (seconds !== undefined) return seconds;
    const message = `must be a number of seconds, or a duration such as 90s, 10m or 1h30m, not ${JSON.stringify(value.slice(0, 60))}`;
    context.addIssue({ code: "custom", message });
    return z.NEVER;
  }, schema);
export const ImageName = z
  .string()
  .trim()
  .refine(isImageName, "must be an image's name, such as proctor/base");
export const Platform = z
  .string()
  .refine(parsePlatform, "must be a Linux platform, such as linux/amd64 or linux/arm64")
  .overwrite((written) => parsePlatform(written) ?? written);
export const UserName = word(
  /^\w[\w.-]*(:\w[\w.-]*)?$/,
  "must be a user's name or number, such as agent or 1000:1000",
);

const UNITS: Record<string, number> = { "": 1, k: KiB, m: MiB, g: GiB };
export const memory = z.unknown().transform((value, context) => {
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?)\s*(?:([kmg])i?)?b?$/i.exec(String(value).trim()) ?? [];
  const bytes = Math.round(Number(amount) * (UNITS[unit.toLowerCase()] ?? 1));
  if (bytes >= 32 * MiB && bytes <= 4096 * GiB) return bytes;
  context.addIssue({ code: "custom", message: "must be a size of 32m or more, such as 512m or 2g" });
  return z.NEVER;
});

/** A path below the task's folder, also as Windows spells it. */
export const insidePath = filled
  .transform((path) => posix.normalize(path.trim().replaceAll("\\", "/")).replace(/(.)\/$/, "$1"))
  .refine((path) => !/^(\/|\.$|\.\.(\/|$))/.test(path), "must be a path inside the task's folder");

/** The limits of one container. */
export const Resources = z.object({
  cpus: or(numeric(z.number().min(0.01)), 1),
  memory: or(memory, "1g"),
  /** The size of /dev/shm. */
  shm: maybe(memory),
  // The guest's own threads take about ten.
  pids: or(numeric(z.int().min(32).max(1_000_000)), 512),
  runtime: maybe(word(/^[\w.-]+$/, "must be the name of a runtime of the engine, such as runsc")),
});

import { posix } from "node:path";
import { z } from "zod";
import { LIMITS } from "../limits.js";
import {
  duration,
  filled,
  ImageName,
  maybe,
  numeric,
  or,
  Platform,
  Resources,
  ShellLine,
  text,
  UserName,
  Variables,
} from "./fields.js";
import { Network } from "./network.js";

/** The name of the agent's own container among a task's services. */
export const MAIN = "main";

export const ServiceName = z
  .string()
  .regex(
    /^[a-z\d][\w.-]{0,62}$/i,
    "must be a host's name: up to 63 letters, digits, dots, dashes and underscores",
  )
  .refine((name) => ![MAIN, "localhost", "sandbox"].includes(name), "is a name of the agent's own sandbox");

const Argv = z.array(text);
const Command = z.union([ShellLine, Argv.min(1)], "must be a line for the shell, or a list of arguments");

export const Health = z.strictObject({
  command: Command,
  timeout: or(duration(), 30).describe("Seconds for one try."),
  wait: or(duration(), 60).describe("Seconds until a try that fails is the last."),
});
export type Health = z.output<typeof Health>;

const folder = filled
  .transform((path) => posix.normalize(path.trim().replaceAll("\\", "/")).replace(/(.)\/$/, "$1"))
  .refine((path) => !/^(\/|\.\.(\/|$))/.test(path), "must be a folder inside the task's");

export const Build = z.preprocess(
  (value) => (typeof value === "string" ? { context: value } : value),
  z.strictObject({
    context: folder,
    dockerfile: or(filled, "Dockerfile"),
    args: or(
      Variables.refine((args) => !/[\r\n]/.test(Object.values(args).join()), "must have values of one line"),
      {},
    ),
    target: maybe(filled),
  }),
);
export type Build = z.output<typeof Build>;

const refused = (why: string) =>
  z
    .never(`is refused: ${why}`)
    .meta({ type: "null", description: `Refused: ${why}.` })
    .optional();

const Service = z
  .strictObject({
    image: maybe(ImageName),
    build: maybe(Build),
    platform: maybe(Platform),
    entrypoint: maybe(Argv),
    /** A line for the shell is all that runs. A list is the entrypoint's arguments. */
    command: maybe(Command),
    env: or(Variables, {}),
    user: maybe(UserName),
    workdir: maybe(filled),
    ports: or(z.array(numeric(z.int().min(1).max(65535))).max(LIMITS.servicePorts), []),
    aliases: or(z.array(ServiceName).max(16), []),
    /** False turns off the image's. */
    healthcheck: z.preprocess(
      (value) => (typeof value === "string" ? { command: value } : (value ?? undefined)),
      z
        .union([z.literal(false), Health], "must be a command, { command, timeout, wait } or false")
        .optional(),
    ),
    depends_on: or(z.array(filled), []),
    /** It runs to its end before what depends on it starts. */
    once: or(z.boolean(), false),
    network: or(Network, "none"),
    ...Resources.shape,
    privileged: refused("a service gets no more rights than a sandbox"),
    volumes: refused("nothing of the machine is mounted, and no files are shared. COPY them in a build"),
  })
  .refine(({ image, build }) => !image !== !build, "must have either image or build");
export type Service = z.output<typeof Service>;

/** A chain of dependencies that leads back to where it started, if there is one. */
function cycleIn(all: Record<string, Service>): string[] | undefined {
  const cleared = new Set<string>();
  const follow = (name: string, path: string[]): string[] | undefined => {
    if (path.includes(name)) return [...path.slice(path.indexOf(name)), name];
    if (cleared.has(name)) return undefined;
    cleared.add(name);
    return all[name]?.depends_on?.map((next) => follow(next, [...path, name])).find(Boolean);
  };
  return Object.keys(all)
    .map((name) => follow(name, []))
    .find(Boolean);
}

/** `environment.services`. */
export const ServiceSettings = z.record(z.string(), Service).superRefine((all, context) => {
  const complain = (path: string[], message: string) => context.addIssue({ code: "custom", path, message });
  const names = Object.keys(all);
  if (names.length > LIMITS.services) return complain([], `must have at most ${LIMITS.services} services`);
  for (const [name, { depends_on }] of Object.entries(all)) {
    const [issue] = ServiceName.safeParse(name).error?.issues ?? [];
    if (issue) complain([name], issue.message);
    const missing = depends_on.find((other) => !names.includes(other));
    if (missing) complain([name, "depends_on"], `names ${missing}, which is no service`);
  }
  const cycle = cycleIn(all);
  if (cycle) complain([], `depend on each other: ${cycle.join(" on ")}`);
});

export interface DockerHealth {
  test: string[];
  interval?: number;
  timeout?: number;
  start_period?: number;
  retries?: number;
}

/** A check as Docker spells it. Proctor tries more often, and gives up no sooner. */
export function healthOf(check: DockerHealth): Health | undefined {
  const { test, interval = 30, timeout = 30, start_period = 0, retries = 3 } = check;
  const [kind, ...words] = test;
  if (words.length === 0) return undefined;
  const wait = Math.min(start_period + retries * interval, LIMITS.seconds);
  return { command: kind === "CMD" ? words : words.join(" "), timeout, wait };
}

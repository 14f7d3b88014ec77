import { z } from "zod";
import { ProctorError } from "../../errors.js";
import { explainIssue, fieldName } from "../../explain-issue.js";
import { isMap } from "../../is-map.js";
import { withOddSpace } from "../../odd-spaces.js";
import { readYamlFile } from "../../read-yaml.js";
import { secondsOf } from "../../task/duration.js";
import { filled, maybe, numeric, or, Platform, scalar, text, UserName } from "../../task/fields.js";
import { interpolate, type Lookup, portsOf, shellWords } from "./compose-text.js";

/** Makes a schema for text that has a syntax of its own, such as a duration or a port. */
const read = <T>(parse: (value: string) => T | undefined, message: string) =>
  text.transform((value, context) => {
    const parsed = parse(value);
    if (parsed === undefined) context.addIssue({ code: "custom", message });
    return parsed as T;
  });

const words = maybe(
  z.union(
    [z.array(scalar), read(shellWords, "has a quote that is not closed")],
    "must be a line with closed quotes, or a list",
  ),
);
const duration = maybe(read(secondsOf, "must be a duration such as 5s or 1m30s"));
const port = z.preprocess(
  (value) => (isMap(value) ? `${value.target}/${value.protocol ?? "tcp"}` : value),
  read(portsOf, "must be a port such as 5432 or 8080:80"),
);
/** A list of `NAME=value`, or a map. A name alone takes its value from the machine. */
const pairs = z.preprocess(
  (value) =>
    Array.isArray(value)
      ? Object.fromEntries(value.map((entry) => String(entry).split(/=(.*)/s, 2)))
      : (value ?? {}),
  z.record(z.string(), scalar.nullish()),
);
/** A list of names, or a map from them. */
const named = <T extends z.ZodType>(schema: T) =>
  z.preprocess(
    (value) => (Array.isArray(value) ? Object.fromEntries(value.map((name) => [name, {}])) : (value ?? {})),
    z.record(z.string(), or(schema, {})),
  );

/** A list of `name:address` or `name=address`, or a map. It gives pairs of a name and an address. */
const hosts = z.preprocess(
  (value) =>
    Array.isArray(value)
      ? value.map((entry) => String(entry).split(/[:=](.*)/s, 2))
      : Object.entries(isMap(value) ? value : {}),
  z.array(z.array(z.unknown()).transform(([name, address]) => [String(name), String(address)] as const)),
);

const refused = (why: string) =>
  z
    .unknown()
    .refine((value) => !value || value === "false" || (Array.isArray(value) && value.length === 0), why)
    .optional();
const asksTooMuch = (what: string) => refused(`is refused: Proctor gives no container ${what}`);

const Mount = z.preprocess(
  (value) => {
    if (typeof value !== "string") return value;
    // One letter is a drive in `C:/data:/data`, and a volume in `v:/data:ro`.
    const [source, target, mode] = value.split(/^[A-Za-z]:[^:]*:\//.test(value) ? /(?<!^.):/ : ":");
    return target === undefined
      ? { target: source }
      : { source, target, read_only: mode?.split(",").includes("ro") };
  },
  z.object({
    type: maybe(z.string()),
    source: maybe(text),
    target: filled,
    read_only: z.unknown().optional(),
  }),
);

const Service = z.looseObject({
  image: maybe(text),
  build: maybe(
    z.preprocess(
      (value) => (typeof value === "string" ? { context: value } : value),
      z.object({
        context: or(text, "."),
        dockerfile: maybe(filled),
        args: pairs,
        target: maybe(filled),
        dockerfile_inline: refused("is not supported: put it in a file"),
      }),
    ),
  ),
  // A variable that is not set leaves it empty.
  platform: z.preprocess((value) => value || undefined, Platform.optional()),
  entrypoint: words,
  command: words,
  environment: pairs,
  env_file: z.preprocess(
    (value) => [value ?? []].flat().map((each) => (isMap(each) ? each : { path: each })),
    z.array(z.object({ path: filled, required: or(z.boolean(), true) })),
  ),
  user: maybe(UserName),
  working_dir: maybe(filled),
  expose: or(z.array(port), []),
  ports: or(z.array(port), []),
  hostname: maybe(filled),
  container_name: maybe(filled),
  extra_hosts: hosts,
  networks: named(z.object({ aliases: or(z.array(filled), []) })),
  network_mode: maybe(
    z.enum(["none", "bridge"], "is refused: no container shares a network with the machine or with another"),
  ),
  depends_on: named(z.object({ condition: maybe(z.string()) })),
  healthcheck: maybe(
    z.object({
      test: maybe(
        z.preprocess((test) => (typeof test === "string" ? ["CMD-SHELL", test] : test), z.array(scalar)),
      ),
      interval: duration,
      timeout: duration,
      start_period: duration,
      retries: maybe(numeric(z.int().min(0))),
      disable: maybe(z.boolean()),
    }),
  ),
  volumes: or(z.array(Mount), []),
  profiles: or(z.array(text), []),
  cpus: z.unknown().optional(),
  mem_limit: z.unknown().optional(),
  pids_limit: z.unknown().optional(),
  shm_size: z.unknown().optional(),
  deploy: maybe(
    z.object({
      resources: maybe(
        z.object({
          limits: maybe(z.record(z.string(), z.unknown())),
          reservations: maybe(z.object({ devices: asksTooMuch("a GPU") })),
        }),
      ),
    }),
  ),
  privileged: asksTooMuch("privileged mode"),
  cap_add: asksTooMuch("more capabilities"),
  security_opt: asksTooMuch("other security options"),
  devices: asksTooMuch("a device of the machine"),
  gpus: asksTooMuch("a GPU"),
  use_api_socket: asksTooMuch("the engine's socket"),
  pid: asksTooMuch("the processes of the machine or of another"),
  ipc: asksTooMuch("the memory of the machine or of another"),
  volumes_from: asksTooMuch("the files of another"),
  extends: refused("is not supported: write the service out"),
  secrets: refused("is not supported: use environment, or COPY the file in a build"),
  configs: refused("is not supported: COPY the file in a build"),
});
export type ComposeService = z.output<typeof Service>;

const Compose = z.object({
  services: or(z.record(z.string(), or(Service, {})), {}),
  include: refused("is not supported: write the services out"),
  volumes: or(z.record(z.string(), or(z.object({ driver_opts: asksTooMuch("a host mount") }), {})), {}),
});

/** These keys are ignored without a warning, because they change nothing that a task could observe. */
const INERT = /^(x-.*|restart|init|tty|stdin_open|labels|logging|pull_policy|stop_\w+|tmpfs|links)$/;

function expanded(value: unknown, lookup: Lookup): unknown {
  if (typeof value === "string") return interpolate(value, lookup);
  if (Array.isArray(value)) return value.map((each) => expanded(each, lookup));
  if (!isMap(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, expanded(each, lookup)]));
}

/** Reads the services of a compose file, and refuses by name what would reach beyond their containers. */
export function parseComposeFile(
  source: string,
  name: string,
  lookup: Lookup,
): { services: Record<string, ComposeService>; warnings: string[] } {
  const data = readYamlFile(source, name).data ?? {};
  const parsed = Compose.safeParse(expanded(data, lookup), { error: explainIssue });
  if (!parsed.success) {
    const problems = parsed.error.issues.map(
      ({ path, message }) => `${name}: ${fieldName(path) || "it"} ${message}.`,
    );
    throw new ProctorError("bad_task", withOddSpace(problems.slice(0, 20).join("\n"), source));
  }
  // Compose starts a service that has profiles only when it is asked to.
  const started = Object.entries(parsed.data.services).filter(([, { profiles }]) => profiles.length === 0);
  const warnings = started.flatMap(([service, fields]) =>
    Object.keys(fields)
      .filter((key) => !Object.hasOwn(Service.shape, key) && !INERT.test(key))
      .map((key) => `${name}: services.${service}.${key} is not supported, and is ignored.`),
  );
  return { services: Object.fromEntries(started), warnings };
}

import { posix } from "node:path";
import { stringify } from "yaml";
import { COMPOSE_SETTINGS } from "../compose-settings.js";
import { type BuildContext, buildContext, readContext } from "../dispatch/build-context.js";
import { type BuiltCompose, type ComposeOptions, ComposeSettings } from "../dispatch/compose-options.js";
import { defined } from "../dispatch/sandbox-settings.js";
import { messageOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { resolveImage } from "../image/base-image.js";
import type { Builder, Image } from "../image/build-image.js";
import { addLayer } from "../image/layer.js";
import { isMap } from "../is-map.js";
import { readYaml } from "../read-yaml.js";
import { HostVariables } from "../task/host-grants.js";
import { type Build, MAIN, ServiceSettings } from "../task/service-settings.js";
import { TaskFiles } from "../task/task-files.js";
import { fileOf, placedUnder, subtree } from "../tree/tree.js";
import { type Composed, composedIn } from "./harbor/compose-services.js";

// This file turns a compose project into the settings of a sandbox, with the reader that tasks use.

const FILES = ["compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml"];
const FOLDER = "project";
const FILE = `${FOLDER}/docker-compose.yaml`;

const mapIn = (value: unknown) => (isMap(value) ? value : {});
const namesIn = (value: unknown) => (Array.isArray(value) ? value.map(String) : Object.keys(mapIn(value)));

/** A later file adds to these lists, and replaces any other. */
const ADDED_TO = [
  "ports",
  "expose",
  "volumes",
  "env_file",
  "extra_hosts",
  "cap_add",
  "security_opt",
  "devices",
];

/** Spells a field as a map if it can be one, so that two files can be merged. */
function asMap(key: string, value: unknown): unknown {
  if (key === "build" && typeof value === "string") return { context: value };
  if (!Array.isArray(value) || !["environment", "args", "networks", "depends_on"].includes(key)) return value;
  return Object.fromEntries(value.map((entry) => [...String(entry).split(/=(.*)/s, 2), null]));
}

function merged(earlier: unknown, later: unknown, key = ""): unknown {
  const [below, above] = [asMap(key, earlier), asMap(key, later)];
  if (Array.isArray(below) && Array.isArray(above) && ADDED_TO.includes(key)) return [...below, ...above];
  if (!isMap(below) || !isMap(above)) return above;
  const changed = Object.entries(above).map(([name, value]) => [name, merged(below[name], value, name)]);
  return { ...below, ...Object.fromEntries(changed) };
}

function parsed(text: string): unknown {
  try {
    return readYaml(text).data ?? {};
  } catch (error) {
    throw new ProctorError("bad_request", `The compose file cannot be read: ${messageOf(error)}`);
  }
}

/** Merges the files, calls the sandbox's service `main`, and takes offline each service whose networks are all internal. */
function normalized(texts: string[], chosen: string | undefined): { text: string; main: string } {
  const project = mapIn(texts.map(parsed).reduce((all, next) => merged(all, next)));
  const names = namesIn(project.services);
  const marked = names.find((name) => mapIn(mapIn(project.services)[name])["x-default"] === true);
  const main = chosen ?? marked ?? [MAIN, "default"].find((name) => names.includes(name)) ?? names[0] ?? MAIN;
  if (!names.includes(main))
    throw new ProctorError("bad_request", `The compose file has no service ${main}.`);
  if (main !== MAIN && names.includes(MAIN))
    throw new ProctorError(
      "bad_request",
      `Only the sandbox's own service, which is ${main}, may be named ${MAIN}.`,
    );

  const isInternal = (name: string) => String(mapIn(mapIn(project.networks)[name]).internal) === "true";
  const services = Object.entries(mapIn(project.services)).map(([name, given]) => {
    const service = { ...mapIn(given) };
    const networks = namesIn(service.networks);
    if ((networks.length > 0 ? networks : ["default"]).every(isInternal)) service.network_mode ??= "none";
    // The sandbox starts last, whatever depends on it.
    const { depends_on: needs } = service;
    const kept = namesIn(needs).filter((other) => other !== main);
    service.depends_on = Object.fromEntries(kept.map((other) => [other, mapIn(needs)[other] ?? {}]));
    return [name === main ? MAIN : name, service];
  });
  return { main, text: stringify({ ...project, services: Object.fromEntries(services) }) };
}

/** Puts a copy of each of the project's files that a service mounts into its image. */
async function withMounts(builder: Builder, base: Image, service: string, user: string, { own }: Composed) {
  const mounts = own.mounts.filter((mount) => mount.service === service);
  let image = base;
  for (const { folder, target, isFile } of mounts.sort((a, b) => a.target.length - b.target.length)) {
    const common = {
      repository: "proctor/environment",
      title: `the mount ${target}`,
      user: base.user,
      timeout: 600,
    };
    const place = isFile ? posix.dirname(target) : target;
    // The path becomes a word of a Dockerfile.
    if (/[\s"'$\\]/.test(place))
      throw new ProctorError(
        "bad_request",
        `The mount at ${JSON.stringify(target)} must have no space, quote, dollar sign or backslash in its path.`,
      );
    if (!isFile)
      image = await addLayer(builder, image, {
        ...common,
        folder: place,
        files: [],
        applets: [["empty", target]],
      });
    const [files, applets] = [subtree(own.files, folder), [["own", target, user || "0:0"]]];
    image = await addLayer(builder, image, { ...common, folder: place, files, applets });
  }
  return image;
}

async function settingsIn(found: TaskFiles, options: ComposeOptions) {
  let carried: object;
  try {
    carried = mapIn(JSON.parse((await found.text(COMPOSE_SETTINGS)) ?? "{}"));
  } catch (error) {
    throw new ProctorError("bad_request", `${COMPOSE_SETTINGS} cannot be read: ${messageOf(error)}`);
  }
  const settings = parseInput(ComposeSettings, { ...carried, ...defined(options) });
  const text = settings.text ?? (await found.text(FILES.find((name) => found.has(name)) ?? ""));
  if (text === undefined)
    throw new ProctorError("bad_request", `The folder has none of ${FILES.join(", ")}.`);
  return { ...settings, ...normalized([text].flat(), settings.main) };
}

/** Builds the images of a compose project, and gives the settings of a sandbox that has its services. */
export async function buildCompose(
  builder: Builder,
  source: BuildContext,
  options: ComposeOptions,
): Promise<BuiltCompose> {
  const found = await readContext(source);
  const { text, main: mainName, env, network } = await settingsIn(found, options);
  const tree = placedUnder(
    FOLDER,
    found.tree.filter(({ path }) => path !== COMPOSE_SETTINGS),
  );
  const [project, read] = [tree, [...tree.filter(({ path }) => path !== FILE), fileOf(FILE, text)]].map(
    (each) => new TaskFiles(each, ""),
  ) as [TaskFiles, TaskFiles];
  const composed = await composedIn(read, FOLDER, { env, network }, new HostVariables({}, true));

  const imageOf = async (name: string, service: { image?: string; build?: Build; user?: string }) => {
    const { image, build = image ? undefined : { context: FOLDER }, user } = service;
    const base = await (build
      ? buildContext(builder, project, build)
      : resolveImage(builder, image as string));
    return withMounts(builder, base, name, user ?? base.user, composed);
  };
  const services = ServiceSettings.parse(composed.services);
  const building = Object.entries(services).map(async ([name, service]) => {
    Object.assign(service, { image: (await imageOf(name, service)).name, build: undefined });
  });
  const { main } = composed;
  const [image] = await Promise.all([imageOf(MAIN, main), ...building]);
  const { entrypoint, command = entrypoint ? [] : image.cmd } = main;
  const hasProgram = command.length + (entrypoint ?? image.entrypoint).length > 0;
  const healthcheck = main.health ?? (main.ignoresImageHealth ? false : undefined);
  return {
    main: mainName,
    settings: {
      ...{
        image: image.name,
        env: main.env,
        user: main.user,
        cwd: main.workdir,
        services,
        ...composed.limits,
      },
      network: main.isOffline ? "none" : network,
      system: true,
      startup: { entrypoint, command: hasProgram ? command : undefined, healthcheck },
      hostNames: [mainName, ...(main.hostNames ?? [])],
    },
    warnings: [...new Set(read.warnings)],
  };
}

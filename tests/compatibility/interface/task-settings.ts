import { mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { importFrom } from "../checkout.js";
import { alternativesOf, type Shapes, shapeOf } from "./shapes.js";

const task = { name: "sample", description: "Do it." };
const resources = { cpus: 2, memory: "512m", pids: 64, runtime: "runsc" };
const network = { allow: ["example.com"] };
const keysOf = (names: string) => Object.fromEntries(names.split(" ").map((name) => [name, 1]));

const tool = {
  ...{
    image: "tool",
    command: ["serve"],
    args: ["-v"],
    env: { A: "b" },
    user: "root",
    network,
    ...resources,
  },
  ...{ alias: "t", prefix: "t", include: ["a*"], exclude: ["ab"], startTimeout: 5, timeout: 6 },
};
const services = {
  db: {
    ...{ image: "db", entrypoint: ["run"], command: ["-v"], env: { A: "b" }, user: "root", workdir: "/srv" },
    ...{ ports: [80], aliases: ["store"], network, ...resources },
    healthcheck: { command: "true", timeout: 2, wait: 3 },
  },
  fill: {
    build: { context: "fill", dockerfile: "Own", args: { A: "b" }, target: "last" },
    ...{ depends_on: ["db"], once: true, healthcheck: false },
  },
  short: { build: "fill", command: "serve", healthcheck: "true", network: "open" },
};
const checks = [
  { bash: "true", cwd: "a", timeout: 5, name: "runs", weight: 2 },
  { exact_match: "a", file: "a", normalize: false },
  { contains: "a", case_sensitive: true },
  { contains_any: ["a"] },
  { contains_all: ["a"] },
  { f1: "a" },
  { numeric_match: 1, tolerance: 0.5 },
  { any: [{ contains: "a" }, { all: [{ contains: "b" }] }] },
  { all: [{ contains: "a" }] },
  { judge: ["Is clear", ["Is rude", -1]], model: "gpt-x", question: "Why?" },
];

/** Together these use every key of task.yaml. The first shows which keys are required, and the defaults. */
const SAMPLES = {
  "the required keys": { task, grader: { command: "true" } },
  "the optional keys": {
    task: { ...task, tips: "Be quick." },
    environment: {
      image: "own",
      user: "root",
      storage: "1g",
      build_timeout: 9,
      network,
      reuse: true,
      ...resources,
    },
    workspace: { setup: ["true"], repo_path: "repo" },
    grader: {
      ...{
        entrypoint: "own:Grader",
        setup: ["true"],
        private: ["key"],
        protect: ["*.py"],
        expose: ["shown"],
      },
      ...{ show_output: true, isolation: "user", allow_links: true, timeout: 7, direction: "minimize" },
      args: { a: [1] },
    },
    agents: { runtime: "codex", model: "gpt-x", count: 2, timeout: 8, max_attempts: 3, target_score: 0.5 },
  },
  "tools and a scenario": {
    task,
    environment: { tools: [tool, { image: "other", command: "serve", network: "bridge" }] },
    grader: { scenario: "t:play", answer_envelope: false },
  },
  "services and checks": {
    task,
    environment: { services },
    workspace: { snapshot: "system" },
    grader: { checks, live: true, isolation: "none", network, reward: "main" },
  },
  "the keys of CORAL that have no effect": {
    task,
    ...keysOf("run sharing task_dir"),
    workspace: keysOf("results_dir base_dir run_dir"),
    grader: { command: "true", ...keysOf("max_pending_per_agent parallel") },
    agents: {
      ...keysOf("runtime_options assignments max_turns heartbeat skills research stagger_seconds gateway"),
      ...keysOf("warmstart restart_burst_threshold restart_burst_window restart_pause_seconds"),
      ...keysOf("grader_pending_max_age min_clean_runtime_seconds reflect_every heartbeat_every"),
    },
  },
};

const DOCKERFILE = "FROM proctor/base AS last\n";
const FILES = {
  key: "",
  shown: "",
  "own.py": "",
  "repo/a": "",
  "fill/Own": DOCKERFILE,
  "fill/Dockerfile": DOCKERFILE,
};

/** Writes a task in a new folder under `scratch`, and returns that folder. */
export function writeSample(scratch: string, settings: object): string {
  const folder = mkdtempSync(join(scratch, "task-"));
  for (const [path, text] of Object.entries({ ...FILES, "task.yaml": JSON.stringify(settings) })) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
  return folder;
}

/** The keys of a type that none of the values has. */
function unusedKeys(library: Shapes, type: string, values: unknown[], seen: string[] = []): string[] {
  const maps = values.filter((value) => typeof value === "object" && value !== null);
  return alternativesOf(type).flatMap((each) =>
    Object.entries((!seen.includes(each) && shapeOf(library, each)) || {}).flatMap(([key, member]) => {
      const name = key.replace(/\?$/, "");
      const isList = /^[[<]/.test(name);
      const inner = maps.flatMap((map) => (isList ? Object.values(map) : (map[name] ?? [])));
      const nested = isList ? inner : maps.map((map) => map[name]);
      // A key that is only there to be refused has no type.
      if (!isList && member && inner.length === 0) return [name];
      return unusedKeys(library, member, nested, [...seen, each]).map((path) => `${name}.${path}`);
    }),
  );
}

/** Loads each sample with a built checkout. It throws if the samples miss a key of that checkout's `TaskConfig`. */
export async function describeTaskSettings(checkout: string, scratch: string, library: Shapes) {
  const { TaskConfig } = shapeOf(library, library[0].proctor);
  const unused = unusedKeys(library, TaskConfig, Object.values(SAMPLES));
  if (unused.length > 0)
    throw new Error(`Add these keys to a sample in task-settings.ts: ${unused.join(", ")}`);

  const { loadTask } = await importFrom(checkout, "dist/index.js");
  const samples = [];
  for (const [name, settings] of Object.entries(SAMPLES)) {
    const { config, warnings } = await loadTask(writeSample(scratch, settings));
    samples.push({ name, settings, config, warnings: warnings.length });
  }
  return samples;
}

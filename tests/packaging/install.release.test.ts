import { execFile } from "node:child_process";
import { copyFileSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { beforeAll, describe, expect, test } from "vitest";
import { packagePath, packageVersion } from "../../src/package-root.js";
import { openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";
import { providerServer } from "../support/provider-server.js";

const { proctor } = await openProctor();
const { url } = await openApi(proctor);
const provider = await providerServer();
const { devDependencies } = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));

// `npm test` puts the checkout's programs on PATH, which would hide a missing one.
const PATH = process.env.PATH.split(":")
  .filter((folder) => !folder.includes("node_modules"))
  .join(":");
const usual = { ...process.env, PATH, PROCTOR_DATA: "", npm_config_local_prefix: undefined };
const run = async (cwd: string, [program, ...args]: string[], env = {}) =>
  (await promisify(execFile)(program, args, { cwd, env: { ...usual, ...env } })).stdout;

/** The checkout's files as they are now, in a repository of their own, so that no build touches its dist/. */
const repository = folderOf();
const git = ["git", `--git-dir=${repository}`, "-c", "user.name=test", "-c", "user.email=test@example.com"];
await run(repository, ["git", "init", "--quiet", "--bare"]);
await run(packagePath("."), [...git, "--work-tree=.", "add", "--all"]);
await run(packagePath("."), [
  ...git,
  "--work-tree=.",
  "commit",
  "--quiet",
  "--no-gpg-sign",
  "--no-verify",
  "-m",
  "Copy",
]);

async function packed(folder = ".") {
  const clone = folderOf();
  await run(clone, ["git", "clone", "--quiet", repository, "."]);
  symlinkSync(packagePath("node_modules"), join(clone, "node_modules"));
  const [{ filename }] = JSON.parse(await run(join(clone, folder), ["npm", "pack", "--json", "--silent"]));
  return join(clone, folder, filename);
}

async function install(source: string) {
  const project = folderOf({ "package.json": '{"type": "module"}' });
  const tools = ["typescript", "@types/node"].map((name) => `${name}@${devDependencies[name]}`);
  await run(project, ["npm", "install", "--no-audit", "--prefer-offline", source, ...tools]);
  return project;
}

const projects = { tarball: "", "git URL": "" };
beforeAll(async () => {
  [projects.tarball, projects["git URL"]] = await Promise.all([
    packed().then(install),
    install(`git+${pathToFileURL(repository)}`),
  ]);
}, 900_000);

const CONSUMER = `
import { loadTask, Proctor, type Sandbox } from "proctor";
import type { RemoteSandbox } from "proctor/client";
import { Environment } from "proctor/environment";

await using proctor = await Proctor.open();
const { summary } = await proctor.run({ tasks: [await loadTask("my-task")], agent: "none" });
// @ts-expect-error A mean may be missing.
const mean: number = summary.mean;
console.log(mean, new Environment().listTools().length);

// All that a local sandbox offers, a remote one does, but for the engine's name for its container and raw connections.
type Shown<T> = { [Name in keyof T]: T[Name] };
interface Local extends Omit<Sandbox, "containerId" | "connect" | "files" | "processes" | "service" | "spawn"> {
  processes: Pick<Sandbox["processes"], "start" | "list"> & {
    attach(id: string): Promise<Shown<Awaited<ReturnType<Sandbox["processes"]["attach"]>>>>;
  };
  service(name: string): Pick<Local, "exec" | "spawn" | "files" | "processes">;
  files: Shown<Sandbox["files"]>;
  spawn(...args: Parameters<Sandbox["spawn"]>): Shown<ReturnType<Sandbox["spawn"]>>;
}
export const asLocal = (sandbox: RemoteSandbox): Local => sandbox;
`;

describe.each(Object.keys(projects))("installed from a %s", (kind) => {
  const proctorIn = async (...args: string[]) =>
    JSON.parse(await run(projects[kind], ["node_modules/.bin/proctor", ...args, "--json"]));
  beforeAll(() => proctorIn("init", "my-task"));

  test("a new task validates and runs", async () => {
    expect(await proctorIn("validate", "my-task")).toMatchObject({
      seed: { score: 0.5 },
      solution: { score: 1 },
    });
    expect((await proctorIn("run", "my-task", "--agent", "oracle")).rollouts).toMatchObject([{ score: 1 }]);
  });

  test("programs of the library and of the client compile with their types, and run", async () => {
    const project = projects[kind];
    writeFileSync(join(project, "local.ts"), CONSUMER);
    copyFileSync(packagePath("docs/samples/remote-sandbox.ts"), join(project, "remote.ts"));
    const flags = "--strict --skipLibCheck --module nodenext --target es2022 --types node".split(" ");
    const complaints = await run(project, ["node_modules/.bin/tsc", ...flags, "local.ts", "remote.ts"]).catch(
      ({ stdout, message }) => stdout || message,
    );
    expect(complaints).toBe("");
    expect(await run(project, [process.execPath, "local.js"])).toBe("0.5 0\n");
    const server = { PROCTOR_URL: url, PROCTOR_TOKEN: "secret" };
    expect(await run(project, [process.execPath, "remote.js"], server)).toBe("1\n1 0\n1 0\n");
  });

  test("it has its licence and its version, and none of the tests or sources", async () => {
    const root = join(projects[kind], "node_modules/proctor");
    expect(readFileSync(join(root, "LICENSE"), "utf8")).toMatch(/Apache License\s+Version 2.0/);
    expect(await run(root, [process.execPath, "dist/cli/main.js", "--version"])).toBe(
      `${packageVersion()}\n`,
    );
    expect(readdirSync(root).filter((name) => /^(\.|src|tests)/.test(name))).toEqual([]);
  });
});

test("a tarball carries a guest for each architecture, so that none is built where it is installed", async () => {
  const prebuilt = join(projects.tarball, "node_modules/proctor/prebuilt");
  const machines = readdirSync(prebuilt).map((name) => [
    name.split("-")[2],
    readFileSync(join(prebuilt, name))[18],
  ]);
  // The machine's number in an ELF header.
  expect(Object.fromEntries(machines)).toEqual({ amd64: 62, arm64: 183 });

  const env = { PROCTOR_HOME: folderOf(), DOCKER_HOST: proctor.engine.info.host };
  const report = await run(
    projects.tarball,
    ["node_modules/.bin/proctor", "validate", "my-task", "--json"],
    env,
  );
  expect(JSON.parse(report).solution.score).toBe(1);
  expect(existsSync(join(env.PROCTOR_HOME, "guest"))).toBe(false);
});

test("the client's own package installs none of the server's dependencies, and compiles with its types", async () => {
  const project = await install(await packed("clients/typescript"));
  const server = ["dockerode", "libsql", "pg", "bullmq", "hono", "ai", "esbuild"];
  expect(server.filter((name) => existsSync(join(project, "node_modules", name)))).toEqual([]);
  await run(project, ["cp", "-r", packagePath("template"), "my-task"]);
  const sample = readFileSync(packagePath("docs/samples/remote-sandbox.ts"), "utf8").replace(
    "proctor/client",
    "proctor-client",
  );
  const mistake =
    "// @ts-expect-error A size is no flag.\nexport const wrong = () => client.startSandbox({ image: 'x', memory: true });\n";
  writeFileSync(join(project, "remote.ts"), sample + mistake);
  const flags = "--strict --module nodenext --target es2022 --lib esnext --types node remote.ts".split(" ");
  expect(await run(project, ["node_modules/.bin/tsc", ...flags]).catch(({ stdout }) => stdout)).toBe("");
  const env = { PROCTOR_URL: url, PROCTOR_TOKEN: "secret" };
  expect(await run(project, [process.execPath, "remote.js"], env)).toBe("1\n1 0\n1 0\n");
}, 600_000);

test.each(["sandbox", "rollouts", "mcp"])(
  "the %s tutorial works as written, from a tarball",
  { timeout: 600_000 },
  async (name) => {
    provider.script = ({ text, made }) => {
      const [, a, b] = /What is (\d+) times (\d+)/.exec(text) ?? [];
      if (a) return { text: String(a * b) };
      const noon = { source_timezone: "UTC", time: "12:00", target_timezone: "Asia/Tokyo" };
      return made ? { text: /T(21:00)/.exec(text)?.[1] } : { calls: [["convert_time", noon]] };
    };
    const page = readFileSync(packagePath(`docs/tutorial-${name}.md`), "utf8");
    const blocks = (language: string) =>
      [...page.matchAll(new RegExp(`^\`{3}${language}\n(.*?)^\`{3}`, "gms"))].map(([, text]) => text);
    const script = ["set -e", "trap 'kill $(jobs -p) 2> /dev/null || true' EXIT", ...blocks("sh")].join("\n");
    const env = { PATH: `${projects.tarball}/node_modules/.bin:${PATH}` };
    const printed = await run(folderOf(), ["bash", "-c", script], env);
    expect(blocks("text")).not.toEqual([]);
    for (const shown of blocks("text")) expect(printed).toContain(shown.trim());
  },
);

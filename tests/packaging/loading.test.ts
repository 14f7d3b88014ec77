import { execFile } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { reachedFromClient } from "../../scripts/copy-client.js";
import { packagePath } from "../../src/package-root.js";
import { folderOf } from "../support/folders.js";

const HOOKS = `
import { appendFileSync } from "node:fs";
export function load(url, context, next) {
  appendFileSync(process.env.LOADED, url + "\\n");
  return next(url, context);
}`;
const REGISTER = 'import { register } from "node:module"; register("./hooks.mjs", import.meta.url);';

/** Runs Node in an empty home, and gives what it printed and the modules that it imported. */
async function watched(...args: string[]) {
  const [home, tools] = [folderOf(), folderOf({ "hooks.mjs": HOOKS, "register.mjs": REGISTER })];
  const env = { HOME: home, TMPDIR: home, LOADED: join(tools, "loaded") };
  const flags = ["--import", join(tools, "register.mjs")];
  const { stdout } = await promisify(execFile)(process.execPath, [...flags, ...args], { cwd: home, env });
  const urls = readFileSync(env.LOADED, "utf8");
  const found = (pattern: RegExp) => [...new Set([...urls.matchAll(pattern)].map(([, name]) => name))].sort();
  return {
    stdout,
    made: readdirSync(home),
    packages: found(/.*\/node_modules\/((?:@[^/]+\/)?[^/]+)/g),
    own: found(/^(?!.*node_modules).*\/dist\/(.*)\.js$/gm),
  };
}

/** It prints each kind of timer, socket, process or thread that the import began. */
const importing = (file: string) => [
  "--input-type=module",
  "--eval",
  `import { createHook } from "node:async_hooks";
  const begun = new Set();
  const hook = createHook({ init: (_, type) => /^(Timeout|TCP|UDP|PIPECONNECT|PIPESERVER|PROCESS|WORKER|GETADDR|FSEVENT)/.test(type) && begun.add(type) }).enable();
  const names = Object.keys(await import(${JSON.stringify(packagePath(file))}));
  hook.disable();
  console.log(JSON.stringify({ begun: [...begun], names }));`,
];

test.each([
  ["dist/index.js", "Proctor"],
  ["dist/environment/index.js", "Environment"],
  ["dist/client/index.js", "ProctorClient"],
])("importing %s starts nothing and writes nothing", async (file, name) => {
  const { stdout, made } = await watched(...importing(file));
  expect({ ...JSON.parse(stdout), made }).toEqual({
    begun: [],
    names: expect.arrayContaining([name]),
    made: [],
  });
});

test("the client loads no code for Docker or a database", async () => {
  const { packages, own } = await watched(...importing("dist/client/index.js"));
  expect(packages).toEqual(["eventsource-parser", "zod"]);
  expect(own.filter((name) => /^(engine|image|store|dispatch|api)\//.test(name))).toEqual([
    "engine/image-name",
    "engine/platform",
  ]);
});

test("the client's own package depends on what the client imports, at the server's versions", () => {
  const [client, server] = ["clients/typescript/", ""].map((folder) =>
    JSON.parse(readFileSync(packagePath(`${folder}package.json`), "utf8")),
  );
  const needed = reachedFromClient(".js").packages.map((name) => [name, server.dependencies[name]]);
  expect([client.version, client.dependencies]).toEqual([server.version, Object.fromEntries(needed)]);
});

test("an environment loads no code for containers, stores or task formats", async () => {
  const { own } = await watched(...importing("dist/environment/index.js"));
  expect(own).toContain("session/session");
  expect(own.filter((name) => /^(engine|image|sandbox|formats|dispatch|store\/store)\b/.test(name))).toEqual(
    [],
  );
});

test.each(["--help", "run --help", "--version"])(
  "`proctor %s` loads only the argument parser",
  async (line) => {
    const { stdout, packages, own } = await watched(packagePath("dist/cli/main.js"), ...line.split(" "));
    expect(stdout).toMatch(/^(Usage: proctor|\d+\.)/);
    expect(packages).toEqual(["commander"]);
    expect(own.filter((name) => /^(?!cli\/).*\//.test(name))).toEqual([]);
  },
);

import { spawnSync } from "node:child_process";
import fc from "fast-check";
import { expect, test } from "vitest";
import { composeVariables } from "../../bench/install-peers.js";
import { thisHost } from "../../src/engine/host.js";
import { parseEnvFile } from "../../src/formats/harbor/env-file.js";
import { folderOf } from "../support/folders.js";

const pieces = (...choices: string[]) =>
  fc.array(fc.constantFrom(...choices), { maxLength: 4 }).map((all) => all.join(""));
const WORDS = [
  "x",
  "é",
  " ",
  "#",
  " #",
  "=",
  ":",
  "$A",
  "$$",
  "$OUTER",
  "$\u007bB}",
  "$\u007bC:-d}",
  "\\n",
  "\\t",
  "\\\\",
  "\\$A",
  "\\q",
];
const value = fc.oneof(
  pieces(...WORDS).map((text) => text && `v${text}`),
  pieces(...WORDS, "\n", "'", '\\"').map((text) => `"${text}"`),
  pieces(...WORDS, "\n", '"', "\\'").map((text) => `'${text}' # note`),
);
const name = fc.constantFrom("A", "B", "OUTER", "export A", "  a.b-c");
const line = fc.oneof(
  {
    weight: 4,
    arbitrary: fc.tuple(name, fc.constantFrom("=", " = ", ": "), value).map((all) => all.join("")),
  },
  fc.constantFrom("", "  ", "  # A=comment", "OUTER", "ABSENT"),
);

test("an env_file reads as `docker compose config` reads it", async () => {
  const files = fc
    .sample(fc.array(line, { minLength: 1, maxLength: 5 }), 300)
    .map((lines) => `${lines.join("\n")}\n`);
  const services = Object.fromEntries(files.map((_, n) => [`s${n}`, { image: "x", env_file: `${n}.env` }]));
  const cwd = folderOf({
    "compose.yaml": JSON.stringify({ services }),
    ...Object.fromEntries(files.map((text, n) => [`${n}.env`, text])),
  });
  const env = {
    PATH: process.env.PATH,
    HOME: process.env.HOME,
    OUTER: "outside",
    ...(await composeVariables(thisHost())),
  };
  const { stdout, stderr } = spawnSync("docker", ["compose", "-p", "p", "config", "--format", "json"], {
    cwd,
    env,
    encoding: "utf8",
  });
  expect(stdout, stderr).not.toBe("");
  const theirs = JSON.parse(stdout).services;
  const outer = { find: (key) => env[key], missing: () => "" };
  for (const [n, text] of files.entries()) {
    // Compose prints a dollar sign twice, so that its output can be read again.
    const ours = [...parseEnvFile(text, "f", outer)].map(([key, each]) => [key, each.split("$").join("$$")]);
    expect.soft(Object.fromEntries(ours), text).toEqual(theirs[`s${n}`].environment ?? {});
  }
});

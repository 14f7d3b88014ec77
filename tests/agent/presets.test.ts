import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { z } from "zod";
import { commandOf, layerOf, PRESET_NAMES, PRESETS, providerOf } from "../../src/agent/presets/index.js";
import { AgentJson, chooseAgent } from "../../src/agent/spec.js";
import { compileTask } from "../../src/formats/index.js";
import { downloadDockerfile } from "../../src/image/agent-layer.js";
import { packagePath } from "../../src/package-root.js";
import { taskOf } from "../support/folders.js";

const compiled = (task) => ({ task, plan: compileTask(task) });

const task = await taskOf();
const choose = (agent: unknown, variant = {}, env?: NodeJS.ProcessEnv) =>
  chooseAgent(agent, compiled(task), variant, env);
const chooseRuntime = async (agents: object) =>
  chooseAgent(undefined, compiled(await taskOf({ agents })), {}, undefined);
const LISTS_THE_PRESETS = new RegExp(PRESET_NAMES.join(".*"));

test("each preset's file is in the list, and no two presets share a name or an alias", () => {
  expect(readdirSync(packagePath("src/agent/presets")).sort()).toEqual(
    [...PRESET_NAMES, "index", "preset"].map((name) => `${name}.ts`).sort(),
  );
  const names = PRESETS.flatMap(({ name, aliases }) => [name, ...aliases]);
  expect(names).toEqual([...new Set(names)]);
});

test.each(PRESET_NAMES)("%s can be chosen by name, has a valid command and is documented", (preset) => {
  expect(choose(preset, { model: "gpt-x" })).toEqual({ preset, model: "gpt-x" });
  execFileSync("sh", ["-n", "-c", commandOf({ preset })]);
  const { anyOf } = z.toJSONSchema(AgentJson, { io: "input", unrepresentable: "any" });
  expect(anyOf[0].description).toContain(preset);
  expect(anyOf.at(-1).properties.preset.enum).toContain(preset);
  expect(readFileSync(packagePath("docs/agents.md"), "utf8")).toContain(`| \`${preset}\` |`);
});

test.each([
  ["claude_code", "claude-code"],
  ["claude", "claude-code"],
  ["claude-code", "claude-code"],
  ["codex", "codex"],
  ["openai", "codex"],
  ["openai-codex", "codex"],
  ["mini_swe_agent", "mini-swe-agent"],
])("agents.runtime %s selects %s", async (runtime, preset) => {
  expect(await chooseRuntime({ runtime, model: "gpt-x" })).toEqual({ preset, model: "gpt-x" });
});

test.each([
  ["the preset setting", () => choose({ preset: "foo" })],
  ["a name", () => choose("foo")],
  ["a name whose model a variant sets", () => choose("foo", { model: "gpt-x" })],
  ["a variant's agent", () => choose("codex", { agent: "foo" })],
  ["a variant's preset", () => choose("codex", { preset: "foo" })],
  ["agents.runtime", () => chooseRuntime({ runtime: "foo" })],
  ["providerOf", () => providerOf({ preset: "foo" })],
])("an unknown preset given to %s is an error that lists the presets", async (_, attempt) => {
  const failed = (async () => attempt())();
  await expect(failed).rejects.toThrow("foo");
  await expect(failed).rejects.toThrow(LISTS_THE_PRESETS);
});

test("a preset with its own provider keeps it whatever the model is", () => {
  expect(providerOf({ preset: "claude-code", model: "sonnet" })).toBe("anthropic");
  expect(providerOf({ preset: "codex" })).toBe("openai");
});

test("a preset that uses its model's provider needs a model and that provider's key", () => {
  const env = { ANTHROPIC_API_KEY: "key" };
  const preset = "mini-swe-agent";
  expect(() => choose(preset, {}, env)).toThrow("has no default model");
  expect(() => choose({ preset, model: "llama" }, {}, env)).toThrow("as provider/model");
  expect(() => choose({ preset, model: "gpt-x" }, {}, env)).toThrow("OPENAI_API_KEY");
  expect(providerOf({ preset, model: "gemini-x" })).toBe("google");
});

test("each preset and version has its own layer key", () => {
  const keys = PRESET_NAMES.flatMap((preset) =>
    [undefined, "0.0.1"].map((version) => layerOf({ preset, version }).package),
  );
  expect(new Set(keys).size).toBe(2 * PRESETS.length);
});

test.each([
  ["claude-code", "@anthropic-ai/claude-code", "@anthropic-ai/claude-code-linux-*64"],
  ["codex", "@openai/codex", "@openai/codex-linux-*/vendor/*"],
])("the Dockerfile of %s is stable, so images that are already built stay valid", (preset, name, folder) => {
  expect(downloadDockerfile(layerOf({ preset, version: "1.2.3" }))).toBe(`FROM proctor/base AS download
USER root
RUN apt-get -qq update && apt-get -qq install --yes --no-install-recommends npm > /dev/null
RUN npm install --loglevel error --ignore-scripts --prefix /tmp/npm ${name}@1.2.3 && mv /tmp/npm/node_modules/${folder} /tmp/program
FROM scratch
COPY --from=download --chown=0:0 /tmp/program /program`);
});

test.each(["1; true", "1 other", "1\n", "1\nUSER root", "$(true)", '1"', "1<<EOF", "--pre"])(
  "the version %j is rejected, and would stay one argument in a PyPI layer",
  (version) => {
    for (const preset of PRESET_NAMES)
      expect(() => choose({ preset, version, model: "gpt-x" })).toThrow("agent.version must be a version");
    const lines = downloadDockerfile(layerOf({ preset: "mini-swe-agent", version })).split("\n");
    const [step, ...others] = lines.filter((line) => line.includes("mini-swe-agent"));
    expect([JSON.parse(step.replace("RUN ", "")).at(-1), ...others]).toEqual([`mini-swe-agent==${version}`]);
    expect(step).not.toContain("<");
  },
);

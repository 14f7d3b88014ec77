import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "csv-parse/sync";
import { expect, test } from "vitest";
import { AgentTool, createAgent, Environment, z } from "../../src/index.js";
import { packTree } from "../../src/tree/pack-tree.js";
import { scanFolder } from "../../src/tree/scan-folder.js";
import { openApi } from "../support/api.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf } from "../support/folders.js";
import { imageOf } from "../support/images.js";
import { bash, providerServer } from "../support/provider-server.js";

const provider = await providerServer();
const { proctor } = await openProctor();
const api = await openApi(proctor);
const env = { PROCTOR_DATA: proctor.store.folder };
const linesIn = (text: string) =>
  text
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));
const fetched = (run: string, format: string) => api.send("GET", `runs/${run}/export?format=${format}`);

// The grader prints its private file, and quotes it in its metadata and in a result that it cannot give.
const SECRET = "the-private-answer";
const grade = `
cat "$PROCTOR_PRIVATE/key"; value=$(cat value.txt); key=$(cat "$PROCTOR_PRIVATE/key")
[ "$value" = crash ] && { echo "$key" | tee "$PROCTOR_RESULT" >&2; exit 3; }
echo '{"score": '$value', "feedback": "=1+1, \\"é\\"\\nnext", "metadata": {"key": "'$key'"},
  "subscores": [{"name": "part", "value": 1, "metadata": {"key": "'$key'"}}]}' > "$PROCTOR_RESULT"`;
const taskFor = (direction: string) =>
  taskOf(
    {
      task: { name: direction, description: "Set the value." },
      grader: { command: 'bash "$PROCTOR_PRIVATE/grade.sh"', private: ["grade.sh", "key"], direction },
    },
    { "grade.sh": grade, key: SECRET },
  );

const values = ["-1", "crash", "4"];
let asked = 0;
provider.script = ({ made }) =>
  made ? { text: "Set." } : bash(`echo ${values[asked++ % 3]} | tee value.txt`);
const scored = await proctor.run({
  id: "scored",
  tasks: [await taskFor("maximize"), await taskFor("minimize")],
  agent: { model: "openai-compatible/m", baseUrl: provider.url, logprobs: true, systemPrompt: "Be brief." },
  variants: { temperature: [0.5], label: ["007"] },
  repeat: 3,
  concurrency: 1,
});

const PNG = Buffer.from("89504e470d0a1a0a", "hex");
const specialist = new Environment().scenario(
  "ask",
  { input: z.object({ job: z.string() }) },
  async function* ({ job }) {
    yield Number((yield `Do ${job}.`) === "Did it.");
  },
);
const tools = new AgentTool(specialist(), { agent: createAgent("claude-small") })
  .addTo(new Environment())
  .tool("look", {}, () => ({
    content: [{ type: "image", mimeType: "image/png", data: PNG.toString("base64") }],
  }));
provider.script = ({ body, made }) => {
  if (body.model === "claude-small") return { text: "Did it." };
  const calls = [
    ["ask", { job: "this" }],
    ["look", {}],
    ["bash", "{broken"],
    ["bash", "[1]"],
  ];
  return made ? { text: "Half \ud83d a face." } : { calls };
};
const nested = await proctor.run({ tasks: [await taskOf()], agent: createAgent("gpt-x", { tools }) });

// Its program sends the result of a call that no model made, and the other task never starts an agent.
const stray = JSON.stringify({
  model: "m",
  messages: [
    { role: "assistant", tool_calls: [{ id: "own", function: { name: "f", arguments: "{}" } }] },
    { role: "tool", tool_call_id: "own", content: "Stray." },
  ],
});
provider.play({ text: "Noted." });
const odd = await proctor.run({
  tasks: [await taskOf(), await taskOf({ workspace: { setup: ["exit 1"] } })],
  agent: { command: `curl -s "$OPENAI_BASE_URL/chat/completions" -d '${stray}'` },
});

test("JSONL has each rollout's messages and tools, and an advantage that follows its task's direction", async () => {
  const records = linesIn(await (await fetched("scored", "jsonl")).text());
  expect(records.map(({ id, group }) => [id, group])).toEqual(
    scored.rollouts.map(({ id, group }) => [id, group]),
  );
  expect(
    records.map(({ direction, score, reward, advantage }) => [direction, score, reward, advantage]),
  ).toEqual([
    ["maximize", -1, -1, -2.5],
    ["maximize", null, null, null],
    ["maximize", 4, 4, 2.5],
    ["minimize", -1, 1, 2.5],
    ["minimize", null, null, null],
    ["minimize", 4, -4, -2.5],
  ]);
  expect(records[1].error.blame).toBe("grader");

  const [{ messages, tools, tokens }] = records;
  const call = { name: "bash", arguments: JSON.stringify({ command: "echo -1 | tee value.txt" }) };
  expect(messages).toEqual([
    { role: "system", content: "Be brief." },
    { role: "user", content: expect.stringContaining("Set the value.") },
    { role: "assistant", content: "", tool_calls: [{ id: "call_0", type: "function", function: call }] },
    { role: "tool", tool_call_id: "call_0", content: expect.stringContaining("-1") },
    { role: "assistant", content: "Set." },
  ]);
  expect(tools.find((tool) => tool.function.name === "bash").function.parameters.required).toEqual([
    "command",
  ]);
  expect(tokens).toMatchObject([{ message: 2, logprobs: Array(5).fill(-0.5) }, { message: 4 }]);
});

test("training data has nothing that the grader printed or quoted", async () => {
  expect(scored.rollouts.filter((rollout) => JSON.stringify(rollout).includes(SECRET))).toHaveLength(6);
  for (const format of ["jsonl", "atif"]) {
    const text = await (await fetched("scored", format)).text();
    expect([linesIn(text).length, text.includes(SECRET)]).toEqual([6, false]);
  }
});

test("JSONL keeps a sub-agent's conversation apart from its caller's, and images with their results", async () => {
  const [{ messages, subagents }] = linesIn(await (await fetched(nested.id, "jsonl")).text());
  expect(subagents).toHaveLength(1);
  expect(subagents[0].messages.map(({ content }) => content)).toEqual(["Do this.", "Did it."]);
  expect(messages[subagents[0].message].tool_call_id).toBe("call_0");
  expect(messages.find(({ tool_call_id }) => tool_call_id === "call_1").content[1].image_url.url).toBe(
    `data:image/png;base64,${PNG.toString("base64")}`,
  );
});

test("CSV has a row a rollout, with an empty cell for a missing score and no formula", async () => {
  const response = await fetched("scored", "csv");
  expect(response.headers.get("content-disposition")).toBe('attachment; filename="scored.csv"');
  const cast = (value, { quoting, header }) => (quoting || header ? value : value ? Number(value) : null);
  const rows = parse(await response.text(), { columns: true, cast });
  expect(rows.map(({ score }) => score)).toEqual([-1, null, 4, -1, null, 4]);
  expect(rows[0]).toMatchObject({
    run: "scored",
    advantage: -2.5,
    feedback: `'=1+1, "é"\nnext`,
    inputTokens: 20,
    "variant.temperature": 0.5,
    "variant.label": "'007",
  });
  expect(rows[1]).toMatchObject({ status: "failed", blame: "grader", reward: null });
});

test.each(["jsonl", "csv", "atif"])("the command and the route give the same %s", async (format) => {
  const { code, stdout } = await cli(["export", "scored", "--format", format], { env });
  const sent = Buffer.from(await (await fetched("scored", format)).arrayBuffer());
  expect([code, stdout]).toEqual([0, sent.toString()]);
  expect((await cli(["export", "scored", "--format", format, "--json"], { env })).json().items).toHaveLength(
    6,
  );
});

test("the route names what is wrong with a request", async () => {
  const [missing, unknown] = [await fetched("nothing", "csv"), await fetched("scored", "xml")];
  expect([missing.status, unknown.status]).toEqual([404, 400]);
  expect((await unknown.json()).error.message).toMatch(/format.*jsonl/);
});

const VALIDATE = `
import json, pathlib
from harbor.models.trajectories import Trajectory
from harbor.utils.trajectory_validator import TrajectoryValidator
validator, files, lines = TrajectoryValidator(), sorted(pathlib.Path("folder").glob("*.json")), open("lines").read()
for file in files:
    assert validator.validate(file), validator.errors
read = [Trajectory.model_validate_json(line) for line in lines.splitlines()]
assert not validator.validate({**read[0].to_json_dict(), "unknown": 1})
print(json.dumps({"files": len(files), "read": [each.to_json_dict() for each in read]}))`;

test("Harbor's own models accept ATIF, as files and as lines", { timeout: 600_000 }, async () => {
  const cwd = folderOf();
  let lines = "";
  for (const { id } of [scored, nested, odd]) {
    expect((await cli(["export", id, "--format", "atif", "-o", "folder"], { env, cwd })).code).toBe(0);
    lines += await (await fetched(id, "atif")).text();
  }
  const image = readdirSync(join(cwd, "folder")).find((name) => name.endsWith(".png"));
  expect(readFileSync(join(cwd, "folder", image))).toEqual(PNG);

  // Its models need only pydantic. The sandbox has no network, so nothing can be reported home.
  const harbor = await imageOf(proctor, [
    "RUN uv pip install -q pydantic && uv pip install -q --no-deps harbor==0.26.0",
  ]);
  await using sandbox = await proctor.startSandbox({ image: harbor });
  await sandbox.files.unpack(".", packTree(await scanFolder(cwd, { files: 100, bytes: 2 ** 24 })));
  await sandbox.files.write("lines", lines);
  const { stdout, stderr } = await sandbox.exec(["python3", "-c", VALIDATE], {
    env: { HARBOR_TELEMETRY: "off" },
  });
  expect(stderr).toBe("");
  const { files, read } = JSON.parse(stdout);
  expect([files, read.length]).toEqual([9, 9]);

  const [first, , , , , , supervisor, program, unstarted] = read;
  expect(first.steps.map(({ source }) => source)).toEqual(["system", "user", "agent", "agent"]);
  expect(first.steps[2]).toMatchObject({
    tool_calls: [{ function_name: "bash", arguments: { command: "echo -1 | tee value.txt" } }],
    observation: { results: [{ source_call_id: "call_0" }] },
    metrics: { prompt_tokens: 10, logprobs: Array(5).fill(-0.5) },
  });
  expect(first).toMatchObject({ final_metrics: { total_prompt_tokens: 20 }, extra: { reward: -1 } });
  const { tool_calls, observation } = supervisor.steps[1];
  expect(tool_calls[2]).toMatchObject({ arguments: {}, extra: { raw_arguments: "{broken" } });
  expect(observation.results.flatMap((result) => result.subagent_trajectory_ref ?? [])).toEqual([
    { trajectory_id: supervisor.subagent_trajectories[0].trajectory_id },
  ]);
  expect(program.steps[0].observation.results).toEqual([{ content: "Stray." }]);
  expect(unstarted.extra).toMatchObject({ reward: null, error: { blame: "task" } });
});

test("an agent's failure has the failure score as its reward, unless the export excludes it", async () => {
  const command = `echo '{"score": null, "feedback": "No."}' > "$PROCTOR_RESULT"`;
  const tasks = [await taskOf({ grader: { command, failure_score: -2 } })];
  const { id } = await proctor.run({ tasks, agent: "none" });
  const first = async (format: string) => linesIn(await (await fetched(id, format)).text())[0];
  expect(await first("jsonl")).toMatchObject({ score: null, reward: -2, advantage: 0 });
  expect((await first("atif")).extra.reward).toBe(-2);
  expect((await first("jsonl&agentFailures=exclude")).reward).toBeNull();
  const { stdout } = await cli(["export", id, "--agent-failures", "exclude"], { env });
  expect(linesIn(stdout)[0].reward).toBeNull();
});

import { expect, test } from "vitest";
import { loadTask } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { openProctor } from "../support/control-plane.js";
import { providerServer } from "../support/provider-server.js";

const provider = await providerServer();
const { proctor } = await openProctor();

const FIX = "sed -i 's/, key=str//' sort.py";

test.each([
  ["claude_code", "claude-sonnet-4-5", "Bash", { command: FIX }],
  ["codex", "gpt-x", "exec_command", { cmd: FIX }],
])(
  "the real %s, chosen by agents.runtime, solves the template through the gateway with no network",
  async (runtime, model, tool, args) => {
    provider.script = ({ made, text }) =>
      made || !text.includes(`"${tool}"`) ? { text: "Fixed." } : { calls: [[tool, args]] };
    const template = await loadTask(packagePath("template"), {
      set: [`agents={runtime: ${runtime}, model: ${model}, timeout: 100}`],
    });
    const [rollout] = (await proctor.run({ tasks: [template] })).rollouts;
    expect(rollout.error ?? rollout).toMatchObject({ score: 1, agent: { exitCode: 0 } });
    const { steps } = await proctor.trajectory(rollout.id);
    expect(steps.filter(({ role }) => role === "assistant" || role === "tool")).toMatchObject([
      { toolCalls: [{ name: tool }] },
      { role: "tool" },
      { text: "Fixed." },
    ]);
  },
  600_000,
);

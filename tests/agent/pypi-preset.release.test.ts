import { expect, test } from "vitest";
import { DEBIAN_IMAGE } from "../../src/image/debian-image.js";
import { loadTask } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { imageOf } from "../support/images.js";
import { bash, providerServer } from "../support/provider-server.js";
import { webServer } from "../support/web-server.js";

const provider = await providerServer();
const { proctor, play, printedBy } = await openProctor();
const BUILD_TIMEOUT = 1_200_000;
const SUBMIT = { ...bash("echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"), text: "Fixed." };
const agent = { preset: "mini-swe-agent", model: "gpt-x", timeout: 150 } as const;

/** Prints each shared library that the agent's process loaded from the task's image. */
const FOREIGN_LIBRARIES = "grep '[.]so' /proc/$PPID/maps | grep -v ' /opt/proctor-agent/'";

/** What the first command of the agent printed. */
async function firstOutput(rollout: { id: string }): Promise<string> {
  const { steps } = await proctor.trajectory(rollout.id);
  return JSON.parse(steps.find(({ role }) => role === "tool").text).output;
}

test(
  "mini-swe-agent, chosen by agents.runtime, solves the template through the gateway with no network",
  async () => {
    provider.play(bash("sed -i 's/, key=str//' sort.py; command -v python3"), SUBMIT);
    const template = await loadTask(packagePath("template"), {
      set: ["agents={runtime: mini-swe-agent, model: claude-sonnet-4-5, timeout: 150}"],
    });
    const [rollout] = (await proctor.run({ tasks: [template] })).rollouts;
    expect(rollout.error ?? rollout).toMatchObject({ score: 1, agent: { exitCode: 0 } });
    expect(provider.requests.map(({ path }) => path)).toEqual(["/v1/messages", "/v1/messages"]);
    expect(await firstOutput(rollout)).toBe("/opt/venv/bin/python3\n");
    // A failed download would print a warning here.
    expect(await printedBy(rollout)).toBe("Fixed.\n");
  },
  BUILD_TIMEOUT,
);

test.each(["openai/gpt-x", "openai-compatible/org/model"])(
  "it solves a task with %s in an image that has no Python",
  async (model) => {
    const path = "/chat/completions";
    provider.play(bash(`echo 5 > value.txt; command -v python python3; ${FOREIGN_LIBRARIES}`), SUBMIT);
    const task = await taskOf({ environment: { image: DEBIAN_IMAGE } });
    const rollout = await play(task, { ...agent, model, systemPrompt: "Keep {{ these }} braces." });
    expect(rollout.error ?? rollout).toMatchObject({ score: 5, agent: { exitCode: 0 } });
    expect(provider.requests).toMatchObject([
      { path, text: expect.stringContaining("Keep {{ these }} braces.") },
      { path },
    ]);
    expect(await firstOutput(rollout)).toBe("");
    expect(await printedBy(rollout)).toBe("Fixed.\n");
  },
  BUILD_TIMEOUT,
);

// LiteLLM writes Gemini's fields in snake_case, which the shared provider server does not read.
test(
  "it solves a task with a Gemini model",
  async () => {
    const turns = [bash("echo 5 > value.txt"), SUBMIT];
    const paths: string[] = [];
    const { url } = await webServer((request, response) => {
      paths.push(request.url);
      const parts = turns.shift().calls.map(([name, args]) => ({ functionCall: { name, args } }));
      response.writeHead(200, { "content-type": "application/json" }).end(
        JSON.stringify({
          candidates: [{ content: { role: "model", parts }, finishReason: "STOP" }],
          usageMetadata: { promptTokenCount: 10, candidatesTokenCount: 5, totalTokenCount: 15 },
        }),
      );
    });
    const rollout = await play(await taskOf(), { ...agent, model: "gemini-2.5-flash", baseUrl: url });
    expect(rollout.error ?? rollout).toMatchObject({ score: 5, agent: { exitCode: 0 } });
    expect(paths).toEqual(Array(2).fill("/models/gemini-2.5-flash:generateContent"));
    const { steps, tools } = await proctor.trajectory(rollout.id);
    expect(steps.map(({ role }) => role)).toEqual(["system", "user", "assistant", "tool", "assistant"]);
    expect(tools.map(({ name }) => name)).toEqual(["bash"]);
  },
  BUILD_TIMEOUT,
);

test(
  "it ignores the image's Python settings and the worktree's modules, and its commands keep those settings",
  async () => {
    const broken = "raise SystemExit('This module belongs to the task.')";
    const image = await imageOf(proctor, ["ENV PYTHONPATH=/app PYTHONHOME=/usr LD_LIBRARY_PATH=/app"], {
      "litellm.py": broken,
      "minisweagent.py": broken,
      "libssl.so.3": "not a library",
    });
    const task = await taskOf(
      { environment: { image } },
      { "seed/yaml.py": broken, "seed/.env": "FROM_DOTENV=1" },
    );
    const commands = [
      "echo 5 > value.txt",
      "echo $PYTHONPATH $PYTHONHOME $VIRTUAL_ENV $LD_LIBRARY_PATH $FROM_DOTENV",
      "python3 -c 'import sys; print(sys.executable)'",
      "env | grep -E '^[A-Z_]*PATH=.*proctor-agent'",
      "/opt/proctor-agent/bin/mini --help > /dev/null 2>&1 || echo The script failed.",
      FOREIGN_LIBRARIES,
    ];
    provider.play(bash(commands.join("; ")), SUBMIT);
    const rollout = await play(task, agent);
    expect(rollout.error ?? rollout).toMatchObject({ score: 5, agent: { exitCode: 0 } });
    expect(await firstOutput(rollout)).toBe("/app /usr /opt/venv /app\n/opt/venv/bin/python3\n");
  },
  BUILD_TIMEOUT,
);

test(
  "a version that does not exist fails the build with an error that names it",
  async () => {
    const rollout = await play(await taskOf(), { ...agent, version: "0.0.0" });
    expect(rollout).toMatchObject({
      score: null,
      error: { message: expect.stringMatching(/no version of\s+mini-swe-agent==0\.0\.0/) },
    });
  },
  BUILD_TIMEOUT,
);

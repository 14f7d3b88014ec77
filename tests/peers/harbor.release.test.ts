import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { trialsOf } from "../../bench/harbor.js";
import { installPeer, ON_PROCTOR } from "../../bench/install-peers.js";
import { layerOf } from "../../src/agent/presets/index.js";
import { INSTALL_FOLDER } from "../../src/agent/presets/preset.js";
import { withAgentLayer } from "../../src/image/agent-layer.js";
import { resolveImage } from "../../src/image/base-image.js";
import { aptStep } from "../../src/image/dockerfile.js";
import { packagePath } from "../../src/package-root.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";
import { harborFolder, passIf } from "../support/harbor-task.js";
import { imageOf } from "../support/images.js";
import { providerServer } from "../support/provider-server.js";
import { webServer } from "../support/web-server.js";

const { proctor } = await openProctor();
const provider = await providerServer();
const outside = await webServer((_, response) => response.end("reached"));
const run = await installPeer(proctor.engine, "harbor");
const image = await imageOf(proctor, ["USER root", aptStep("tmux")]);
const OFFLINE = { network_mode: "no-network" };

async function trialOf(toml: object, files: object, args: string[]) {
  const [task, jobs] = [harborFolder(toml, files), folderOf()];
  await run("harbor", [
    "run",
    "--path",
    task,
    "--quiet",
    "--yes",
    "--jobs-dir",
    jobs,
    "--job-name",
    "job",
    ...ON_PROCTOR,
    ...args,
  ]);
  return (await trialsOf(join(jobs, "job")))[0];
}

test("Harbor's own agent Terminus 2 completes a task against a scripted model", async () => {
  const commands = [{ keystrokes: "echo $((6 * 7))th | tee /tmp/answer\n", duration: 1 }];
  const reply = (fields) => ({ text: JSON.stringify({ analysis: "a", plan: "p", commands: [], ...fields }) });
  provider.play(reply({ commands }), reply({ task_complete: true }));
  const { reward } = await trialOf(
    { environment: { docker_image: image, ...OFFLINE } },
    { "tests/test.sh": passIf("grep -q 42th /tmp/answer") },
    [
      "--agent",
      "terminus-2",
      "--model",
      "openai/scripted",
      ...[`api_base=${provider.url}/v1`, "record_terminal_session=false"].flatMap((each) => ["--ak", each]),
    ],
  );
  expect([reward, provider.requests[1].text]).toEqual([1, expect.stringContaining("42th")]);
});

test("Harbor's installed agent Claude Code runs in the sandbox, and completes a task against a scripted model", async () => {
  // Harbor skips its own download when the image has the program.
  const { name } = await withAgentLayer(
    proctor,
    await resolveImage(proctor, image),
    layerOf({ preset: "claude-code" }),
  );
  provider.script = ({ made, text }) =>
    made || !text.includes('"Bash"')
      ? { text: "Done." }
      : { calls: [["Bash", { command: "touch /etc/done" }]] };
  const { reward } = await trialOf(
    { environment: { network_mode: "allowlist", allowed_hosts: ["127.0.0.1"] } },
    {
      "environment/Dockerfile": `FROM ${name}\nUSER root\nRUN ln -s ${INSTALL_FOLDER}/claude /usr/local/bin/\n`,
    },
    ["--agent", "claude-code", "--model", "anthropic/claude-sonnet-4-5"],
  );
  expect(reward).toBe(1);
}, 600_000);

test("a Dockerfile and a compose service run, and Harbor collects a file from the service", async () => {
  const compose = {
    services: {
      web: {
        image,
        command: "sh -c 'echo $$WORD > /tmp/index.html; python3 -m http.server -d /tmp'",
        environment: ["WORD=served"],
      },
    },
  };
  const { reward, folder } = await trialOf(
    { environment: OFFLINE, artifacts: [{ source: "/tmp/index.html", service: "web" }] },
    {
      "environment/Dockerfile": `FROM ${image}\nWORKDIR /app\n`,
      "environment/docker-compose.yaml": JSON.stringify(compose),
      "solution/solve.sh": "#!/bin/bash\ncurl -s web:8000 > page\n",
      "tests/test.sh": passIf("grep -q served /app/page"),
    },
    ["--agent", "oracle"],
  );
  expect([reward, readFileSync(join(folder, "artifacts/tmp/index.html"), "utf8")]).toEqual([1, "served\n"]);
});

test("the agent and the tests each get the network of their phase", async () => {
  const call = `curl -s --noproxy '' ${outside.url}`;
  const { reward } = await trialOf(
    {
      environment: { docker_image: image, ...OFFLINE },
      agent: { network_mode: "allowlist", allowed_hosts: ["127.0.0.1"] },
    },
    {
      "solution/solve.sh": `#!/bin/bash\n${call} > /tmp/got\n`,
      "tests/test.sh": passIf(`[ "$(cat /tmp/got)" = reached -a "$(${call})" != reached ]`),
    },
    ["--agent", "oracle"],
  );
  expect([reward, outside.paths]).toEqual([1, ["/"]]);
});

test("the backend passes a strict type check against Harbor", async () => {
  const args = [
    "--strict",
    "--cache-dir",
    folderOf(),
    "--follow-untyped-imports",
    "-m",
    "proctor_client.harbor",
  ];
  expect((await run("mypy", args, { cwd: packagePath("clients/python/src") })).stdout).toMatch(/^Success/);
}, 600_000);

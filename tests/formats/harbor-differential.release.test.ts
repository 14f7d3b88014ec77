import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { trialsOf } from "../../bench/harbor.js";
import { installPeer, ON_PROCTOR } from "../../bench/install-peers.js";
import { aptStep } from "../../src/image/dockerfile.js";
import { loadTask } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { onEachBackend } from "../support/backends.js";
import { openProctor } from "../support/control-plane.js";
import { DIFFERENTIAL_TASKS, IMAGE_LINES, PACKAGES } from "../support/differential-tasks.js";
import { folderOf } from "../support/folders.js";
import { harborFiles, under } from "../support/harbor-task.js";
import { imageOf } from "../support/images.js";

/** Milliseconds for installing Harbor and running every task twice under it. */
const HARBOR_TIMEOUT = 1_200_000;
const AGENTS = [
  { agent: "oracle", harborAgent: "oracle", expected: 1 },
  { agent: "none", harborAgent: "nop", expected: 0 },
] as const;

const { proctor } = await openProctor();
const run = await installPeer(proctor.engine, "harbor");
const image = await imageOf(proctor, ["USER root", aptStep(PACKAGES), ...IMAGE_LINES]);
const dataset = folderOf(
  Object.assign(
    {},
    ...Object.entries(DIFFERENTIAL_TASKS).map(([name, { toml, files }]) =>
      under(
        name,
        harborFiles(
          { ...toml, environment: { docker_image: image } },
          { ...files, "environment/Dockerfile": `FROM ${image}\n` },
        ),
      ),
    ),
  ),
);

/** Runs all tasks under the `harbor` package. Returns each one's reward by name, or the error that it ended with. */
async function scoresUnderHarbor(agent: string, more: string[] = []): Promise<Record<string, unknown>> {
  const jobs = folderOf();
  await run("harbor", [
    ...["run", "--path", dataset, "--agent", agent, "--quiet", "--jobs-dir", jobs, "--job-name", "job"],
    // Harbor would otherwise remove the image that the tasks share.
    ...["--no-delete", "--n-concurrent", "6", ...more],
    ...["--extra-docker-compose", packagePath("bench/harbor/no-network.yaml")],
  ]);
  return Object.fromEntries((await trialsOf(join(jobs, "job"))).map(({ task, reward }) => [task, reward]));
}

const harborScores: Record<string, Record<string, unknown>> = {};
beforeAll(async () => {
  for (const { agent, harborAgent } of AGENTS) harborScores[agent] = await scoresUnderHarbor(harborAgent);
}, HARBOR_TIMEOUT);

test.each(AGENTS)(
  "Harbor gives $harborAgent the same scores on Proctor's sandboxes as on Docker's",
  async ({ agent, harborAgent }) => {
    expect(await scoresUnderHarbor(harborAgent, ON_PROCTOR)).toEqual(harborScores[agent]);
  },
);

onEachBackend(({ play }) => {
  describe.each(AGENTS)("with the agent $agent", ({ agent, expected }) => {
    test.each(Object.keys(DIFFERENTIAL_TASKS))("%s scores what it scores under Harbor", async (name) => {
      const underHarbor = harborScores[agent][name];
      // Equal scores would prove nothing if the task were broken under both.
      expect(underHarbor, "The score under Harbor").toBe(expected);
      const rollout = await play(await loadTask(join(dataset, name)), agent);
      expect(rollout.score, rollout.error?.message ?? rollout.log).toBe(underHarbor);
    });
  });
});

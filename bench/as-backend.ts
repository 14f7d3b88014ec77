import { readdir } from "node:fs/promises";
import { join } from "node:path";
import type { Engine } from "../src/engine/engine.js";
import { table } from "../src/format.js";
import { packagePath } from "../src/package-root.js";
import { CONCURRENCY, measure, onHarbor, type Runner } from "./harbor.js";
import { installPeer, ON_PROCTOR, PEERS, type Peer } from "./install-peers.js";
import { verdict } from "./verdict.js";

const TARGET = 3;
/** How many more samples or trials the long run has than the short one. */
const MORE = { docker: 2 * CONCURRENCY, proctor: 10 * CONCURRENCY };

/** Runs bench/inspect/short_task.py, and returns each sample's score or error. */
export const onInspect =
  (run: Peer, sandbox: string, more: string[] = []): Runner =>
  async (samples, folder) => {
    const limits = ["samples", "sandboxes", "subprocesses"].flatMap((each) => [
      `--max-${each}`,
      String(CONCURRENCY),
    ]);
    const args = [
      "eval",
      "short_task.py",
      "-T",
      `samples=${samples}`,
      "--sandbox",
      sandbox,
      ...limits,
      ...more,
    ];
    await run("inspect", [...args, "--display", "none", "--log-dir", folder], {
      cwd: packagePath("bench/inspect"),
    });
    const [name = ""] = await readdir(folder);
    const log = JSON.parse((await run("inspect", ["log", "dump", join(folder, name)])).stdout);
    if (log.error) throw new Error(log.error.traceback);
    return log.samples.map(
      (sample: { scores: Record<string, { value: unknown }> }) => Object.values(sample.scores)[0]?.value,
    );
  };

async function compare(title: string, onDocker: Runner, onProctor: Runner): Promise<boolean> {
  const [docker, proctor] = [await measure(onDocker, MORE.docker), await measure(onProctor, MORE.proctor)];
  const ratio = proctor.rate / docker.rate;
  console.log(
    table([
      [`${title}, ${CONCURRENCY} at once`, "Short run", "Long run", "A second", "Ratio"],
      ["On its Docker backend", ...docker.cells],
      ["On Proctor", ...proctor.cells, ratio.toFixed(1)],
    ]),
  );
  return verdict(ratio >= TARGET, `at least ${TARGET}`);
}

/** Trials a second of `harbor run` on one small task. Each run on Proctor starts its own server. */
export async function benchHarborBackend(engine: Engine): Promise<boolean> {
  const run = await installPeer(engine, "harbor");
  return compare(PEERS.harbor[0], onHarbor(run), onHarbor(run, ON_PROCTOR));
}

/** Samples a second of `inspect eval`, with three tool calls in each. Inspect's Docker backend needs Docker 24 or later. */
export async function benchInspectBackend(engine: Engine): Promise<boolean> {
  const run = await installPeer(engine, "inspect");
  return compare(
    PEERS.inspect[0],
    onInspect(run, "docker:compose.yaml"),
    onInspect(run, "proctor:compose.yaml"),
  );
}

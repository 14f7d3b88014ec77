import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { table } from "../src/format.js";
import { loadTask, Proctor } from "../src/index.js";
import { packagePath } from "../src/package-root.js";

type Figures = Record<string, Record<"direct" | "pool" | "standIn", number>>;

/** What it costs a Python grader that the submission runs in another process. stand-in/timing.py measures. */
export async function benchStandIn(): Promise<boolean> {
  const data = await mkdtemp(join(tmpdir(), "proctor-bench-"));
  try {
    await using proctor = await Proctor.open({ data });
    const { seed } = await proctor.validate(await loadTask(packagePath("bench/stand-in")));
    if (seed.score === null) throw new Error(`${seed.error?.message}\n${seed.log}`);
    const rows = Object.entries(seed.metadata as Figures).map(([name, { direct, pool, standIn }]) => [
      name,
      ...[direct, pool, standIn].map((ms) => ms.toPrecision(3)),
      (standIn / pool).toFixed(2),
    ]);
    console.log(
      table([["Returns", "Direct, ms", "Process pool, ms", "Stand-in, ms", "Stand-in / pool"], ...rows]),
    );
    console.log(`The first import, with numpy's, took ${seed.score.toFixed(0)} ms.`);
    return true;
  } finally {
    await rm(data, { recursive: true });
  }
}

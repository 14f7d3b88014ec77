import { findEngine } from "../src/engine/discovery.js";
import { thisHost } from "../src/engine/host.js";
import { formatBytes } from "../src/limits.js";
import { benchHarborBackend, benchInspectBackend } from "./as-backend.js";
import { benchBridge } from "./bridge.js";
import { benchCpu } from "./cpu.js";
import { benchDatasets } from "./datasets.js";
import { benchExec } from "./exec.js";
import { benchFaults } from "./faults.js";
import { benchFork } from "./fork.js";
import { benchHarbor } from "./harbor.js";
import { benchLive } from "./live.js";
import { benchQueue } from "./queue.js";
import { benchRollouts } from "./rollouts.js";
import { benchLongRun, benchStorage } from "./scale.js";
import { benchSealing } from "./sealing.js";
import { benchStandIn } from "./stand-in.js";
import { benchViewer } from "./viewer.js";
import { benchWarm } from "./warm.js";

// Usage: npm run bench [-- --large | NAME...]. Each benchmark says whether it met its target.
const QUICK = {
  rollouts: benchRollouts,
  cpu: benchCpu,
  warm: benchWarm,
  fork: benchFork,
  storage: benchStorage,
  exec: benchExec,
  "stand-in": benchStandIn,
  bridge: benchBridge,
};
const LARGE = {
  ...QUICK,
  harbor: benchHarbor,
  "harbor-backend": benchHarborBackend,
  sealing: benchSealing,
  faults: benchFaults,
  datasets: benchDatasets,
  live: benchLive,
  "long-run": benchLongRun,
  queue: benchQueue,
  viewer: benchViewer,
};

// This one runs only by name, because Inspect refuses the older engines that Proctor supports.
const BENCHMARKS = { ...LARGE, "inspect-backend": benchInspectBackend };

const given = process.argv.slice(2);
const names =
  given.length === 0 || given.includes("--large") ? Object.keys(given.length === 0 ? QUICK : LARGE) : given;
const unknown = names.find((name) => !Object.hasOwn(BENCHMARKS, name));
if (unknown)
  throw new Error(`There is no benchmark ${unknown}. There are: ${Object.keys(BENCHMARKS).join(", ")}.`);

const engine = await findEngine(thisHost(), console.error);
const { info } = engine;
console.log(
  `Docker ${info.version}, ${info.cpus} CPUs, ${formatBytes(info.memory)}, Node ${process.versions.node}`,
);
for (const [name, run] of Object.entries(BENCHMARKS)) {
  if (!names.includes(name)) continue;
  console.log(`\n${name}`);
  if (!(await run(engine))) process.exitCode = 1;
}

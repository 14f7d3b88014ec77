import { findEngine } from "../src/engine/discovery.js";
import { thisHost } from "../src/engine/host.js";
import { formatBytes } from "../src/limits.js";
import { benchBridge } from "./bridge.js";
import { benchExec } from "./exec.js";
import { benchStandIn } from "./stand-in.js";

// Usage: npm run bench [-- NAME...]. Each benchmark says whether it met its target.
const BENCHMARKS = { exec: benchExec, "stand-in": benchStandIn, bridge: benchBridge };

const names = process.argv.slice(2);
const unknown = names.find((name) => !Object.hasOwn(BENCHMARKS, name));
if (unknown)
  throw new Error(`There is no benchmark ${unknown}. There are: ${Object.keys(BENCHMARKS).join(", ")}.`);

const engine = await findEngine(thisHost(), console.error);
const { info } = engine;
console.log(
  `Docker ${info.version}, ${info.cpus} CPUs, ${formatBytes(info.memory)}, Node ${process.versions.node}`,
);
for (const [name, run] of Object.entries(BENCHMARKS)) {
  if (names.length > 0 && !names.includes(name)) continue;
  console.log(`\n${name}`);
  if (!(await run(engine))) process.exitCode = 1;
}

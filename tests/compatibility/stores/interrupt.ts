// record-store.ts starts this process. It starts a run, and kills itself when the third rollout starts.

import { importFrom } from "../checkout.js";
import { TASKS } from "../tasks.js";
import { loadSample } from "./load.js";
import { INTERRUPTED } from "./report.js";

const { checkout, scratch, options, names } = JSON.parse(process.argv[2]);
const library = await importFrom(checkout, "dist/index.js");
const tasks = [];
for (const name of names) tasks.push(await loadSample(library, scratch, name, TASKS[name]));

const proctor = await library.Proctor.open(options);
if (options.databaseUrl) await library.work(proctor, { name: "recorder", concurrency: 1 });
let finished = 0;
proctor.runs.watchers.add(({ status }) => {
  if (status === "success") finished++;
  if (status === "running" && finished === 2) process.kill(process.pid, "SIGKILL");
});
await proctor.run({ id: INTERRUPTED, tasks, agent: "oracle", concurrency: 1 });
process.exit(1);

import type { Watch } from "../dispatch/run-spec.js";
import type { Proctor } from "../proctor.js";
import { engineUnlessFleet, withProctor } from "./control-plane.js";
import { exitCodeOf, print, printJson } from "./output.js";
import type { Progress } from "./progress.js";
import { RolloutNotes } from "./rollout-notes.js";
import { describeRun, SHOWN_TASKS } from "./run-report.js";

async function report({ runs, store }: Proctor, id: string): Promise<void> {
  const notes = new RolloutNotes();
  for (let cursor: string | undefined = "0"; cursor !== undefined; ) {
    const { items, next } = await store.runs.rollouts(id, { limit: 500, cursor });
    for (const rollout of items) notes.add(rollout);
    cursor = next;
  }
  print(describeRun(await runs.state(id, { tasks: SHOWN_TASKS }), notes));
  process.exitCode = notes.exitCode;
}

/** Starts or resumes a run, shows its progress, and prints its result. */
export function follow(
  progress: Progress,
  json: boolean | undefined,
  start: (proctor: Proctor, watch: Watch) => Promise<string>,
): Promise<void> {
  progress.prepare("Storing the run");
  return withProctor(
    async (proctor, signal) => {
      const id = await start(proctor, { onRollout: (rollout) => progress.update(rollout), signal });
      const ending = proctor.runs.settled(id).finally(() => progress.stop());
      ending.catch(() => {});
      const { rollouts, open } = await proctor.store.backlog.progress(id);
      if (open > 0 || progress.hasSeenRollouts) progress.log(`Started ${id}.`);
      progress.start(rollouts, rollouts - open);
      await ending;
      if (!json) return report(proctor, id);
      const result = await proctor.runs.result(id);
      printJson(result);
      process.exitCode = exitCodeOf(result.rollouts);
    },
    { log: (line) => progress.log(line), ...engineUnlessFleet(), patience: Number.POSITIVE_INFINITY },
  ).finally(() => progress.stop());
}

import { mkdir, mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { table } from "../src/format.js";
import { loadTasks, Proctor } from "../src/index.js";
import { type Faults, faultyProvider } from "./faulty-provider.js";
import { verdict } from "./verdict.js";

const [TASKS, REPEAT] = [10, 100];
const FAULTS: Faults = { rate: 12, outage: { after: 700, seconds: 120 } };
/** Much shorter than the outage, so that a wait which counted as the agent's time would change a score. */
const TIME_LIMIT = 20;

async function writeTasks(folder: string): Promise<void> {
  for (let value = 1; value <= TASKS; value++) {
    const config = {
      task: { name: `write-${value}`, description: `Write ${value} to value.txt.` },
      grader: { command: '(cat value.txt || echo 0) > "$PROCTOR_RESULT"' },
    };
    await mkdir(join(folder, String(value)), { recursive: true });
    await writeFile(join(folder, String(value), "task.yaml"), JSON.stringify(config));
  }
}

async function play(proctor: Proctor, folder: string, faults?: Faults) {
  await using provider = await faultyProvider(faults);
  const agent = { model: "openai-compatible/scripted", baseUrl: provider.url, timeout: TIME_LIMIT };
  const [tasks, start] = [await loadTasks(folder), performance.now()];
  const { rollouts } = await proctor.run({ tasks, agent, repeat: REPEAT, concurrency: 32 });
  const replayed = rollouts.filter(({ tries }) => tries !== 1).length;
  return {
    ...provider.counts,
    replayed,
    scores: rollouts.map(({ score }) => score),
    seconds: (performance.now() - start) / 1000,
  };
}

/** Plays the same rollouts against a healthy provider, and against one that limits its rate and goes down once. */
export async function benchFaults(): Promise<boolean> {
  const folder = await mkdtemp(join(tmpdir(), "proctor-bench-"));
  try {
    await writeTasks(join(folder, "tasks"));
    await using proctor = await Proctor.open({
      data: join(folder, "data"),
      databaseUrl: "",
      log: console.error,
    });
    const healthy = await play(proctor, join(folder, "tasks"));
    const faulty = await play(proctor, join(folder, "tasks"), FAULTS);
    const differing = faulty.scores.filter(
      (score, index) => !score || score !== healthy.scores[index],
    ).length;
    const rows = Object.entries({ healthy, faulty }).map(([name, each]) =>
      [
        name,
        each.scores.length,
        each.replies,
        each.limited,
        each.outages,
        each.replayed,
        each.seconds.toFixed(0),
      ].map(String),
    );
    console.log(
      table([["Provider", "Rollouts", "Replies", "429s", "Outages", "Replayed", "Seconds"], ...rows]),
    );
    const least = faulty.replies / FAULTS.rate + FAULTS.outage.seconds;
    console.log(
      `${differing} scores differ. The faulty run took ${(faulty.seconds / least).toFixed(2)} times the least that its provider allows.`,
    );
    const hadFaults = faulty.limited > 0 && faulty.outages === 1;
    return verdict(
      hadFaults && differing === 0 && faulty.replies === healthy.replies,
      "no score differs, and no step is repeated",
    );
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

import type { Log } from "../engine/host-program.js";
import { ProctorError } from "../errors.js";
import { Proctor } from "../proctor.js";
import { type LoadOptions, loadTask, loadTasks } from "../task/load-task.js";
import type { Task } from "../task/task.js";
import { note } from "./output.js";

export interface CommonOptions extends LoadOptions {
  /** Each as `NAME=IMAGE`. */
  image?: string[];
  json?: boolean;
}

/** After an interrupt, how long to tidy up. Containers end with the process in any case. */
const TIDY_MS = 20_000;

function withImages(options: CommonOptions): LoadOptions {
  const pairs = (options.image ?? []).map((pair) => {
    const [, name, image] = /^(.+)=([^=]+)$/.exec(pair) ?? [];
    if (!image) throw new ProctorError("bad_request", `--image ${pair}: write it as NAME=IMAGE.`);
    return [name, image];
  });
  return { ...options, images: Object.fromEntries(pairs) };
}

function warn(tasks: Task[]): void {
  for (const warning of new Set(tasks.flatMap(({ warnings }) => warnings))) note(`warning: ${warning}`);
}

export async function loadAndWarn(location: string, options: CommonOptions): Promise<Task> {
  const task = await loadTask(location, withImages(options));
  warn([task]);
  return task;
}

export async function loadAllAndWarn(locations: string[], options: CommonOptions): Promise<Task[]> {
  const lists: Task[][] = [];
  for (const location of locations) lists.push(await loadTasks(location, withImages(options)));
  warn(lists.flat());
  return lists.flat();
}

/** Runs a command's work on an open control plane. Ctrl-C aborts the signal; a second one exits at once. */
export async function withProctor(
  work: (proctor: Proctor, signal: AbortSignal) => Promise<void>,
  log: Log = note,
): Promise<void> {
  const interrupt = new AbortController();
  const exit = () => process.exit(1);
  {
    await using proctor = await Proctor.open({ log });
    for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) {
      process.on(name, () => {
        if (interrupt.signal.aborted) exit();
        if (name === "SIGINT") log("Stopping. Press Ctrl-C again to exit at once.");
        interrupt.abort();
        setTimeout(exit, TIDY_MS).unref();
      });
    }
    await work(proctor, interrupt.signal);
  }
  // A build that is still under way would keep the process alive.
  if (interrupt.signal.aborted) process.stdout.write("", () => process.exit());
}

import { chooseAgent } from "../agent/spec.js";
import { shareOf } from "../dispatch/admission.js";
import { Player, type Turn } from "../dispatch/team-runner.js";
import type { Facilities } from "../rollout/runtime.js";
import { restoreTask, type StoredTask } from "../task/stored-task.js";
import type { Task } from "../task/task.js";
import type { QueuedRun } from "./feed.js";
import type { Place } from "./layout.js";

/** Another worker can play the rollout sooner than this engine comes back. */
const ENGINE_PATIENCE_MS = 3000;
/** How long a task stays in memory, and its next container ready, after its last team. */
const KEPT_MS = 5000;

/** A team that is ready to be played. Dispose of it afterwards. */
export interface Prepared extends Disposable {
  /** Of the machine, for each of its rollouts. */
  share: number;
  play(turn: Turn): Promise<void>;
}

/** Where a worker plays teams. */
export interface Stage {
  isUp(): Promise<boolean>;
  prepare(run: QueuedRun, place: Place): Promise<Prepared>;
}

interface Loaded {
  task: Promise<Task>;
  player: Player;
  warmers: Map<number, ReturnType<Player["warmer"]>>;
  users: number;
  expiry?: NodeJS.Timeout;
}

/** This machine's engine. Tasks come from the store, and their images stay in the engine. */
export class EngineStage implements Stage {
  readonly #loaded = new Map<string, Loaded>();

  constructor(private readonly facilities: Facilities) {}

  isUp(): Promise<boolean> {
    return this.facilities.engine.answers();
  }

  async prepare(run: QueuedRun, { task: stored, variant, cell: position }: Place): Promise<Prepared> {
    const { engine } = this.facilities;
    const key = `${run.owner} ${stored.id}`;
    const loaded = this.#loaded.get(key) ?? this.#load(run, stored);
    this.#loaded.set(key, loaded);
    clearTimeout(loaded.expiry);
    loaded.users++;
    const letGo = (afterMs: number) => {
      if (--loaded.users > 0) return;
      const forget = () => {
        for (const warmer of loaded.warmers.values()) warmer[Symbol.dispose]();
        this.#loaded.delete(key);
      };
      loaded.expiry = setTimeout(forget, afterMs).unref();
    };
    try {
      const task = await loaded.task;
      const cell = { task, variant, agent: chooseAgent(run.spec.agent, task, variant, engine.host.env) };
      // From its second team on.
      loaded.warmers.get(position)?.start();
      if (!loaded.warmers.has(position)) {
        for (const warmer of loaded.warmers.values()) warmer[Symbol.dispose]();
        loaded.warmers = new Map([[position, loaded.player.warmer(cell)]]);
      }
      return {
        share: shareOf(task, engine.info),
        play: (turn) => loaded.player.play(cell, turn),
        [Symbol.dispose]: () => letGo(KEPT_MS),
      };
    } catch (error) {
      letGo(0);
      throw error;
    }
  }

  #load({ id, spec }: QueuedRun, { kept }: StoredTask): Loaded {
    const task = restoreTask(this.facilities.store.trees, kept as NonNullable<typeof kept>);
    return {
      task,
      player: new Player(this.facilities, id, spec, ENGINE_PATIENCE_MS),
      warmers: new Map(),
      users: 0,
    };
  }
}

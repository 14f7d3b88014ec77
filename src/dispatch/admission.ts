import type { EngineInfo } from "../engine/engine.js";
import { ENGINE_PIDS_EACH } from "../sandbox/backends/engine.js";
import type { Task } from "../task/task.js";

/** Rollouts mostly wait, for a model or for the engine, so several share a CPU. */
const ROLLOUTS_PER_CPU = 4;
/** The rest is for the engine and the control plane. */
const USABLE = 0.8;
const ROUNDING = 1e-9;

type Machine = Pick<EngineInfo, "cpus" | "memory" | "pids">;

/** How much of the machine one rollout of a task may take, by whichever of its limits is the scarcest. */
export function shareOf({ config: { environment } }: Task, machine: Machine): number {
  const beside = [...environment.tools, ...Object.values(environment.services)];
  const total = (limit: "cpus" | "memory" | "pids") =>
    [environment, ...beside].reduce((sum, each) => sum + each[limit], 0);
  const pids = total("pids") + ENGINE_PIDS_EACH * (2 + beside.length);
  return Math.min(
    1,
    Math.max(
      total("cpus") / (ROLLOUTS_PER_CPU * machine.cpus),
      total("memory") / (USABLE * machine.memory),
      pids / (USABLE * machine.pids),
    ),
  );
}

/** The share of a rollout that starts no container, and only waits for its model. */
export const QUESTION_SHARE = 1 / 64;

/** How many rollouts of one CPU each the machine plays at once. */
export const roomForRollouts = ({ cpus }: Machine): number => ROLLOUTS_PER_CPU * cpus;

/** How many idle sandboxes the machine has pids for. */
export const roomForSandboxes = ({ pids }: Machine, pidsEach: number): number =>
  Math.floor((USABLE * pids) / pidsEach);

/** One run's place in the queue. */
export interface Lane {
  /** Its share of the machine now. */
  load: number;
}

/** Shares the machine between runs: the one that has least of it goes next. */
export class Admission {
  readonly #waiting = new Map<Lane, { share: number; grant(): void }>();
  #load = 0;
  #admitted = 0;

  /** Waits for a share, and gives the function that returns it. A lane asks for one at a time. */
  admit(lane: Lane, share: number, signal: AbortSignal): Promise<() => void> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const leave = () => {
        this.#waiting.delete(lane);
        reject(signal.reason);
        this.#next();
      };
      const change = (sign: number) => {
        this.#load += sign * share;
        this.#admitted += sign;
        lane.load += sign * share;
      };
      const grant = () => {
        signal.removeEventListener("abort", leave);
        change(1);
        resolve(() => {
          change(-1);
          this.#next();
        });
      };
      signal.addEventListener("abort", leave);
      this.#waiting.set(lane, { share, grant });
      this.#next();
    });
  }

  #next(): void {
    // It is not passed over for a smaller one, or a large rollout would never start.
    const [first] = [...this.#waiting].sort(([a], [b]) => Math.round((a.load - b.load) / ROUNDING));
    if (!first || (this.#admitted > 0 && this.#load + first[1].share > 1 + ROUNDING)) return;
    this.#waiting.delete(first[0]);
    first[1].grant();
    // By then that lane has asked again, and has its fair turn.
    setImmediate(() => this.#next());
  }
}

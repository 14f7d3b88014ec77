import { type RunSpec, variantsOf } from "../dispatch/run-spec.js";
import type { StoredTask } from "../task/stored-task.js";
import type { Variant } from "../variants.js";

/** Where a team stands in its run. */
export interface Place {
  /** Of its first rollout. */
  position: number;
  size: number;
  task: StoredTask;
  variant: Variant;
  /** The position at which the teams of this task and variant start. */
  groupStart: number;
}

/** Finds teams in the order of `rolloutsOf`, from a run's record alone. */
export class Layout {
  readonly #starts = [0];
  readonly #variants: Variant[];

  constructor(private readonly spec: Pick<RunSpec, "tasks" | "variants" | "repeat">) {
    this.#variants = variantsOf(spec);
    for (const task of spec.tasks)
      this.#starts.push((this.#starts.at(-1) as number) + sizeOf(task) * spec.repeat * this.#variants.length);
  }

  /** The team that the rollout at a position belongs to. */
  at(position: number): Place {
    let [index, above] = [0, this.spec.tasks.length];
    while (above - index > 1) {
      const middle = (index + above) >> 1;
      if ((this.#starts[middle] as number) <= position) index = middle;
      else above = middle;
    }
    const task = this.spec.tasks[index] as StoredTask;
    const [size, offset] = [sizeOf(task), position - (this.#starts[index] as number)];
    const perGroup = size * this.spec.repeat;
    const variant = this.#variants[Math.floor(offset / perGroup)] as Variant;
    return {
      position: position - (offset % size),
      size,
      task,
      variant,
      groupStart: position - (offset % perGroup),
    };
  }

  /**
   * The teams that may be under way when `room` rollouts may. `open` is the positions of the first `room + 1`
   * rollouts that have no result. A team goes whole, and the first goes whatever its size.
   */
  window(open: readonly number[], room: number): number[] {
    const teams = open.map((position) => this.at(position).position);
    return [...new Set(teams.slice(0, room))].filter((team, index) => index === 0 || team !== teams[room]);
  }
}

const sizeOf = ({ kept }: StoredTask) => kept?.rest.config.agents.count ?? 1;

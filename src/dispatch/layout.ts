import type { StoredTask } from "../task/stored-task.js";
import type { Variant } from "../variants.js";
import { type RunSpec, variantsOf } from "./run-spec.js";

/** Where a team stands in its run. */
export interface Place {
  /** Of its first rollout. */
  position: number;
  size: number;
  task: StoredTask;
  variant: Variant;
  /** The place of its task among the run's, of its row among the task's, and of its variant. */
  indexes: { task: number; row: number; variant: number };
  /** The position at which the teams of this task or row and this variant start. */
  groupStart: number;
}

/** Finds teams in the order of `rolloutsOf`, from a run's record alone. */
export class Layout {
  readonly #starts = [0];
  readonly #variants: Variant[];

  /** `sizes` has the size of each task's teams, which the record lacks for a task that it does not keep. */
  constructor(
    private readonly spec: Pick<RunSpec, "tasks" | "variants" | "repeat">,
    private readonly sizes = spec.tasks.map(({ kept }) => kept?.rest.config.agents.count ?? 1),
  ) {
    this.#variants = variantsOf(spec);
    for (const [index, { rows }] of spec.tasks.entries())
      this.#starts.push(
        (this.#starts.at(-1) as number) +
          (sizes[index] as number) * spec.repeat * this.#variants.length * (rows?.count ?? 1),
      );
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
    const [size, offset] = [this.sizes[index] as number, position - (this.#starts[index] as number)];
    const perGroup = size * this.spec.repeat;
    const group = Math.floor(offset / perGroup);
    const indexes = {
      task: index,
      row: Math.floor(group / this.#variants.length),
      variant: group % this.#variants.length,
    };
    return {
      position: position - (offset % size),
      size,
      task,
      variant: this.#variants[indexes.variant] as Variant,
      indexes,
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

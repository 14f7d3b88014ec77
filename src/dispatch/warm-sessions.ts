import { isReused, type SandboxTaskPlan } from "../plan/task-plan.js";
import { openAgentSession } from "../rollout/open-session.js";
import type { Runtime } from "../rollout/runtime.js";
import { IDLE_MS } from "../sandbox/pool.js";
import { type BuiltTask, buildTask, forPlan } from "../session/built-task.js";
import type { Session } from "../session/session.js";
import { agentContainerOf, type TaskSandboxOptions } from "../session/task-sandbox.js";
import type { ContainerSettings } from "./sandbox-settings.js";
import { withOverrides } from "./task-overrides.js";

/** How long a build is trusted before the engine is asked again whether it has the images. */
const BUILT_MS = 10_000;
/** How many of the agent's containers are kept ready for a task that is in demand. */
const WARM = 2;

interface OpenOptions extends Pick<TaskSandboxOptions, "ttl" | "from" | "signal"> {
  id: string;
  reuse?: boolean;
  overrides: ContainerSettings;
}

interface Demand {
  building: Promise<BuiltTask>;
  builtAt: number;
  asked: number;
  isGraded: boolean;
  holds: Disposable[];
  expiry: NodeJS.Timeout;
}

/** Opens sessions for callers. Once a task has been asked for twice, its next containers are started ahead of time. */
export class WarmSessions {
  readonly #demands = new Map<string, Demand>();

  constructor(private readonly runtime: Runtime) {}

  async open(plan: SandboxTaskPlan, { reuse, signal, overrides, ...sandbox }: OpenOptions): Promise<Session> {
    const { pool, store } = this.runtime;
    const demand = this.#demandFor(plan, isReused(plan, reuse));
    try {
      const built = forPlan(await demand.building, plan);
      const options = { subject: sandbox.id, store, sandbox, warmsGrader: demand.isGraded, signal };
      const session = await openAgentSession(await withOverrides(built, overrides), options);
      while (demand.asked > 1 && demand.holds.length < WARM)
        demand.holds.push(pool.hold(agentContainerOf(built)));
      return session;
    } catch (error) {
      demand.builtAt = 0;
      throw error;
    }
  }

  /** A plan's images, which callers who ask soon after each other share. */
  async built(plan: SandboxTaskPlan): Promise<BuiltTask> {
    const demand = this.#demandFor(plan, isReused(plan));
    try {
      return forPlan(await demand.building, plan);
    } catch (error) {
      demand.builtAt = 0;
      throw error;
    }
  }

  /** Many sandboxes are never graded, so a task's graders are started ahead of time only once one has been. */
  noteGrading({ plan }: Session): void {
    for (const reuse of [true, false]) {
      const demand = this.#demands.get(`${plan.id} ${reuse}`);
      if (demand) demand.isGraded = true;
    }
  }

  #demandFor(plan: SandboxTaskPlan, reuse: boolean): Demand {
    const key = `${plan.id} ${reuse}`;
    const build = () => ({ building: buildTask(this.runtime, plan, { reuse }), builtAt: Date.now() });
    const end = () => {
      for (const hold of this.#demands.get(key)?.holds ?? []) hold[Symbol.dispose]();
      this.#demands.delete(key);
    };
    const demand = this.#demands.get(key) ?? {
      ...build(),
      asked: 0,
      isGraded: false,
      holds: [],
      expiry: setTimeout(end, IDLE_MS).unref(),
    };
    if (Date.now() - demand.builtAt > BUILT_MS) Object.assign(demand, build());
    this.#demands.set(key, demand);
    demand.asked++;
    demand.expiry.refresh();
    return demand;
  }
}

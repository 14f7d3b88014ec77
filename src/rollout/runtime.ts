import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Pool, SandboxHost } from "../sandbox/pool.js";
import type { Store } from "../store/store.js";
import type { Task } from "../task/task.js";

/** What the control plane provides to the code that plays tasks. */
export interface Runtime extends SandboxHost {
  store: Store;
  pool: Pool;
  /** Compiles a task of any format. It is passed in so that the core imports no format. */
  compile(task: Task): SandboxTaskPlan;
}

import type { Task } from "../task/task.js";
import type { Harbor } from "./harbor/parts.js";
import type { Served } from "./hud/served.js";

// The package exports these fields as part of `Task`. They are declared here so that the core imports no format.
declare module "../task/task.js" {
  interface Task {
    /** What a Harbor task says beyond the settings of task.yaml. */
    harbor?: Harbor;
    /** What a HUD task says beyond the settings of task.yaml. */
    served?: Served;
  }
}

export type { Task };

import { gradersBlamingLimits } from "./blame-limits.js";
import type { BuiltTask } from "./built-task.js";
import { calibrate } from "./calibrate.js";
import type { PlayableTask } from "./playable-task.js";
import { TaskSandbox } from "./task-sandbox.js";

/** Makes a built task playable in the containers of the host that built it. */
export function inContainers(built: BuiltTask): PlayableTask {
  const { plan, host, agentImage } = built;
  return {
    plan,
    graders: gradersBlamingLimits(built),
    containers: {
      image: agentImage.name,
      async startSandbox(stepIndex, options) {
        await calibrate(built, options.signal);
        return TaskSandbox.start(built, stepIndex, options);
      },
      async startTools(starting, trace, signal) {
        if (plan.tools.sources.length === 0) return undefined;
        // The MCP client is loaded only for tasks that use it.
        return (await import("./task-tools.js")).openTaskTools({ built, starting, trace }, signal);
      },
      keepWarm: (container) => host.pool?.hold(container),
    },
  };
}

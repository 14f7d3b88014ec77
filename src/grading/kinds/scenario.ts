import type { Instance } from "../../tools/instance.js";
import type { Args } from "../../tools/tool.js";
import type { StepGrader } from "../grader.js";
import { startScenario } from "../local-scenario.js";
import { startRemoteScenario } from "../remote-scenario.js";

export interface ScenarioPlan {
  name: string;
  args: Args;
  /** Whether an answer that is JSON is wrapped for a remote scenario. The default is true. */
  envelope?: boolean;
}

/** Sets up a scenario, which gives the prompt and later grades the answer. It is the tools' own, or an MCP server's. */
export async function start(
  { name, args, envelope }: ScenarioPlan,
  tools: Instance,
  signal?: AbortSignal,
): Promise<StepGrader> {
  const { scenarios, name: environment } = tools.definition;
  const local = scenarios.get(name.replace(`${environment}:`, ""));
  const { prompt, grade, close } = await (local
    ? startScenario(local, args, tools)
    : startRemoteScenario(tools, name, args, { envelope, signal }));
  return {
    // A scenario grades in the process that ran the agent's tools.
    isolation: "none",
    prompt,
    grade: async ({ answer }, options) => ({ grade: await grade(answer, options.signal), logs: [] }),
    close,
  };
}

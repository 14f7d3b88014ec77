import {
  type Assignment,
  recordPlainly,
  runOracle,
  runProgram,
  type Worked,
} from "../agent/command-agent.js";
import { type ChosenAgent, isInstance } from "../agent/spec.js";
import type { Facilities } from "./runtime.js";
import type { Workplace } from "../session/session.js";

/** Lets any kind of agent work. Each kind's code is loaded when it is needed. */
export async function runAgent(
  facilities: Facilities,
  agent: ChosenAgent,
  workplace: Workplace,
  assignment: Assignment,
): Promise<Worked> {
  const { task, prompt, work, env, signal } = assignment;
  if (agent === "none") {
    recordPlainly(assignment);
    return {};
  }
  if (agent === "oracle") {
    if (!task.served || !workplace.bridged) return runOracle(assignment);
    const said = await (await import("../grading/kinds/tool-calls.js")).playSolution(
      workplace.bridged,
      task.served.solution,
      signal,
    );
    recordPlainly(assignment, said);
    return { said };
  }
  if (!isInstance(agent) && ("command" in agent || "preset" in agent)) return runProgram(agent, assignment);

  const made = isInstance(agent)
    ? agent
    : (await import("../agent/model-agent.js")).createAgent(agent.model, { ...agent, env });
  const [{ runLoop }, { agentTools }] = await Promise.all([
    import("../agent/loop.js"),
    import("./agent-tools.js"),
  ]);
  await using tools = await agentTools(facilities, workplace, { submit: false });
  const { timeout } = task.config.agents;
  const { answer, stopped } = await runLoop(made, {
    prompt,
    systemPrompt: task.served?.systemPrompt,
    tools,
    work,
    timeout,
    signal,
  });
  return { said: answer, stopped };
}

import {
  type AgentExit,
  type Assignment,
  recordPlainly,
  runOracle,
  runProgram,
} from "../agent/command-agent.js";
import { type ChosenAgent, isAgentObject } from "../agent/spec.js";
import type { Session } from "../session/session.js";
import type { AuthoredCall } from "../task/task.js";
import { callInTurn } from "../tools/call-in-turn.js";
import type { Instance } from "../tools/instance.js";

/** Makes the calls that a task lists as its solution. A call to the scenario's submit tool provides the answer. */
async function replayCalls(
  tools: Instance,
  calls: readonly AuthoredCall[],
  signal?: AbortSignal,
): Promise<string> {
  const { SUBMIT } = await import("../grading/remote-scenario.js");
  await callInTurn(
    tools,
    calls.filter(({ name }) => name !== SUBMIT),
    "solution_failed",
    signal,
  );
  return String(calls.findLast(({ name }) => name === SUBMIT)?.arguments.answer ?? "");
}

/** Runs any kind of agent on a session's current step. Each kind's code is loaded when it is needed. */
export async function runAgent(
  agent: ChosenAgent,
  session: Session,
  assignment: Omit<Assignment, "sandbox">,
): Promise<AgentExit> {
  const { prompt, systemPrompt, timeout, context, env, signal } = assignment;
  if (agent === "none") {
    recordPlainly(assignment);
    return {};
  }
  if (agent === "oracle") {
    const { solution = { files: [], env: {} } } = session.step;
    if ("files" in solution) return runOracle(solution, { ...assignment, sandbox: session.sandbox });
    const said = await replayCalls(session.tools as Instance, solution.calls, signal);
    recordPlainly(assignment, said);
    return { said };
  }
  if (!isAgentObject(agent) && ("command" in agent || "preset" in agent))
    return runProgram(agent, { ...assignment, sandbox: session.sandbox });

  const made = isAgentObject(agent)
    ? agent
    : (await import("../agent/model-agent.js")).createAgent(agent.model, { ...agent, env });
  const [{ runLoop }, { agentTools }] = await Promise.all([
    import("../agent/loop.js"),
    import("./agent-tools.js"),
  ]);
  await using tools = await agentTools(session, { submit: false });
  const { answer, stopped } = await runLoop(made, { prompt, systemPrompt, tools, context, timeout, signal });
  return { said: answer, stopped };
}

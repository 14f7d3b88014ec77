import { Environment } from "../environment/environment.js";
import type { RunningScenario } from "../grading/local-scenario.js";
import { startRemoteScenario } from "../grading/remote-scenario.js";
import { LIMITS } from "../limits.js";
import { connectBridge } from "../mcp/connect-image.js";
import { isChosen } from "../mcp/tool-choice.js";
import type { Task } from "../task/task.js";
import type { Instance } from "../tools/instance.js";
import type { Facilities } from "../rollout/runtime.js";
import { connectHarborServer } from "./sandbox-servers.js";
import type { Scene } from "./task-sandbox.js";
import type { Member } from "./team.js";
import { startToolScenario } from "../grading/kinds/tool-calls.js";

export interface TaskTools {
  tools: Instance;
  /** For a task that its servers grade. */
  scenario?: RunningScenario;
}

function environmentOf(
  facilities: Facilities,
  { team, subject }: Member,
  scene: Promise<Scene>,
): Environment {
  const { config, served, harbor, aliases } = team.built.task;
  const { engine, log, store } = facilities;
  const env = new Environment("tools");
  const outputOf = (alias: string) => {
    let room: number = LIMITS.log;
    return (text: string) => {
      if (room > 0) store.trace.add(subject, "bridge.output", { alias, text: text.slice(0, room) });
      room -= Math.max(text.length, 100);
    };
  };
  for (const settings of config.environment.tools) {
    const alias = settings.alias ?? settings.image;
    const onConnection = (decision: object) =>
      store.trace.add(subject, "network.connection", { alias, ...decision });
    env.definition.connectors.push({
      open: (signal) =>
        connectBridge({ engine, log, aliases }, settings, {
          onOutput: outputOf(alias),
          onConnection,
          signal,
        }),
    });
  }
  const { servers = [] } = harbor ?? {};
  for (const server of servers) {
    const options = { hasPrefix: servers.length > 1, onOutput: outputOf(server.name) };
    env.definition.connectors.push({
      open: async (signal) => connectHarborServer(await scene, server, { ...options, signal }),
    });
  }
  for (const [alias, entry] of Object.entries(served?.outside ?? {}))
    env.connectMcpConfig({ [alias]: entry }, { prefix: served?.hasPrefixes ? alias : undefined });
  return env;
}

function startScenario(
  tools: Instance,
  { grader, config, prompt, served }: Task,
  signal?: AbortSignal,
): Promise<RunningScenario> | undefined {
  tools.filters.push((name) => !isChosen(name, served ?? {}));
  if (grader.kind === "scenario")
    return startRemoteScenario(tools, grader.name, grader.args, {
      envelope: config.grader.answer_envelope,
      signal,
    });
  if (grader.kind !== "calls") return undefined;
  // A set-up call is often to a tool that the agent needs too, such as `navigate`.
  const kept = ["setup", ...grader.evaluate.map(({ name }) => name)].filter(
    (name) => !served?.include?.includes(name),
  );
  tools.filters.push((name, source) =>
    kept.some((each) => name === each || name === `${source?.alias}_${each}`),
  );
  return startToolScenario(tools, prompt, grader, signal);
}

/** Starts a rollout's own MCP servers. The control plane holds the connections, and the agent gets only visible tools. */
export async function openTaskTools(
  facilities: Facilities,
  member: Member,
  scene: Promise<Scene>,
  signal?: AbortSignal,
): Promise<TaskTools> {
  const tools = await environmentOf(facilities, member, scene).task().start({ signal });
  try {
    return { tools, scenario: await startScenario(tools, member.team.built.task, signal) };
  } catch (error) {
    await tools.close();
    throw error;
  }
}

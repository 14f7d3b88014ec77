import type { Instance } from "../environment/instance.js";
import { graderPlan } from "../grading/grade-submission.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { answerAgent } from "./agent-commands.js";
import type { Services } from "./services.js";
import type { Member } from "./team.js";
import { type Stay, startWorktree } from "./worktree.js";

/** All that one agent works with. */
export interface Workplace extends AsyncDisposable {
  member: Member;
  sandbox: Sandbox;
  prompt: string;
  /** The task's MCP servers, if it has any. */
  bridged?: Instance;
}

/** Starts an agent's sandbox and its task's servers. When the sandbox ends, so do they. */
export async function openWorkplace(
  services: Services,
  member: Member,
  stay: Stay,
  willBeGraded = true,
): Promise<Workplace> {
  const { built } = member.team;
  const { task } = built;
  const { ttl, signal } = stay;
  const onConnection = (decision: object) =>
    services.store.trace.add(member.subject, "network.connection", decision);
  // MCP is loaded only for the tasks that use it.
  const hasServers = task.config.environment.tools.length > 0 || task.served;
  const starting = startWorktree(services, built, { ...stay, onConnection });
  const connecting = hasServers
    ? import("./task-tools.js").then(({ openTaskTools }) => openTaskTools(services, member, signal))
    : undefined;
  const close = async () => {
    await Promise.allSettled([
      starting.then((sandbox) => sandbox.close()),
      connecting?.then(({ tools }) => tools.close()),
    ]);
  };
  try {
    const [sandbox, { tools: bridged, scenario } = {}] = await Promise.all([starting, connecting]);
    member.scenario = scenario;
    // The grader's container starts while the agent works.
    member.graderHold = willBeGraded && !scenario ? services.pool.hold(graderPlan(built)) : undefined;
    void sandbox.ended.then(() => member.graderHold?.[Symbol.dispose]());
    const workplace = {
      member,
      sandbox,
      bridged,
      prompt: scenario?.prompt ?? task.prompt,
      [Symbol.asyncDispose]: close,
    };
    if (bridged) {
      sandbox.companions.push(bridged);
      (await import("./served-tools.js")).serveToolsInside(services, workplace, bridged);
    }
    answerAgent(services, workplace);
    services.store.trace.add(member.subject, "sandbox.started", {
      task: task.id,
      image: built.agentImage.name,
      ttl,
    });
    return workplace;
  } catch (error) {
    await close();
    throw error;
  }
}

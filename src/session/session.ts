import { graderPlan } from "../grading/worktree-grader.js";
import type { Attempt } from "../store/records.js";
import type { Instance } from "../tools/instance.js";
import { answerAgent } from "../rollout/agent-commands.js";
import type { Facilities } from "../rollout/runtime.js";
import { openScene, type Scene, type SceneOptions } from "./task-sandbox.js";
import { beginStep, taskAt } from "./begin-step.js";
import type { Member } from "./team.js";

/** All that one agent works with. */
export interface Workplace extends Scene, AsyncDisposable {
  member: Member;
  prompt: string;
  /** The task's MCP servers, if it has any. */
  bridged?: Instance;
}

/** Starts an agent's sandbox and its task's services and servers. When the sandbox ends, so do they. */
export async function openWorkplace(
  facilities: Facilities,
  member: Member,
  stay: SceneOptions,
  willBeGraded = true,
): Promise<Workplace> {
  const { built } = member.team;
  const { task } = built;
  const { ttl, signal } = stay;
  Object.assign(facilities.store.trace.secrets, task.secrets);
  const onConnection = (decision: object) =>
    facilities.store.trace.add(member.subject, "network.connection", decision);
  // MCP is loaded only for the tasks that use it.
  const hasServers = task.config.environment.tools.length > 0 || task.served || task.harbor?.servers.length;
  const opening = openScene(facilities, built, { ...stay, onConnection });
  const starting = opening.then(async (scene) => {
    await beginStep(scene.sandbox, task, member.steps.length, { isFork: Boolean(stay.from), signal });
    return scene;
  });
  const connecting = hasServers
    ? import("./task-tools.js").then(({ openTaskTools }) =>
        openTaskTools(facilities, member, starting, signal),
      )
    : undefined;
  const close = async () => {
    await Promise.allSettled([
      opening.then(({ sandbox }) => sandbox.close()),
      connecting?.then(({ tools }) => tools.close()),
    ]);
  };
  try {
    const [scene, { tools: bridged, scenario } = {}] = await Promise.all([starting, connecting]);
    const { sandbox } = scene;
    member.scenario = scenario;
    // The grader's container starts while the agent works, unless it is to be made from what the agent leaves.
    const isAhead = willBeGraded && !scenario && task.config.workspace.snapshot !== "system";
    member.graderHold = isAhead ? facilities.pool.hold(graderPlan(built)) : undefined;
    void sandbox.ended.then(() => member.graderHold?.[Symbol.dispose]());
    const workplace = {
      ...scene,
      member,
      bridged,
      prompt: scenario?.prompt ?? taskAt(task, member.steps.length).prompt,
      [Symbol.asyncDispose]: close,
    };
    if (bridged) {
      sandbox.companions.push(bridged);
      (await import("../rollout/served-tools.js")).serveToolsInside(facilities, workplace, bridged);
    }
    answerAgent(facilities, workplace);
    facilities.store.trace.add(member.subject, "sandbox.started", {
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

/** Moves on to the step that an attempt has earned. False if there is none. */
export async function advance(
  workplace: Workplace,
  attempt: Attempt,
  signal?: AbortSignal,
): Promise<boolean> {
  const { member, sandbox } = workplace;
  const { task } = member.team.built;
  const next = task.harbor?.steps[member.steps.length + 1];
  if (!next || attempt.metadata?.nextStep !== next.name) return false;
  member.steps = attempt.subscores ?? [];
  member.hasLeft = false;
  workplace.prompt = next.prompt;
  await beginStep(sandbox, task, member.steps.length, { signal });
  return true;
}

import { type AgentSpec, checkOutcome, readAnswer, runAgent } from "../agent/agent.js";
import { failureOf } from "../errors.js";
import { type Submission, snapshot } from "../grading/submission.js";
import type { BuiltTask } from "../image/built-task.js";
import { Exit } from "../sandbox/command-channel.js";
import { Grade, type Rollout, ungraded } from "../store/records.js";
import { makeAttempt } from "./attempt.js";
import type { Services } from "./services.js";
import { startWorktree } from "./worktree.js";

/** Seconds that the agent's sandbox may live beyond the agent's own time. */
const OVERHEAD = 900;

export type Outcome = Grade & Pick<Rollout, "agent" | "attempt">;

export interface Episode {
  id: string;
  built: BuiltTask;
  agent: AgentSpec;
  signal?: AbortSignal;
}

/** One episode, start to finish. It never throws: a failure is a null score that says whose it is. */
export async function playRollout(
  services: Services,
  { id, built, agent, signal }: Episode,
): Promise<Outcome> {
  const { task } = built;
  const trace = (type: string, data?: object) => services.store.trace.add(id, type, data);
  const limit = task.config.agents.timeout;
  try {
    await using sandbox = await startWorktree(services, built, limit && limit + OVERHEAD, signal);
    trace("sandbox.started", { image: built.agentImage.name });

    const ran = await runAgent(agent, sandbox, task, signal);
    trace("agent.finished", { agent, ...ran });
    checkOutcome(agent, ran);

    const collect = async (): Promise<Submission> => {
      await sandbox.endProcesses();
      const [changes, answer] = await Promise.all([
        snapshot(sandbox, signal),
        ran && readAnswer(sandbox, signal),
      ]);
      // Its removal overlaps the grading, and is awaited on the way out.
      void sandbox.close();
      return { changes, answer };
    };
    const attempt = await makeAttempt(services, built, { subject: id, collect, signal });
    return { ...Grade.parse(attempt), agent: ran && Exit.parse(ran), attempt: attempt.id };
  } catch (error) {
    return ungraded(failureOf(error));
  }
}

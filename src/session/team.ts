import { ProctorError } from "../errors.js";
import type { RunningScenario } from "../grading/local-scenario.js";
import type { BuiltTask } from "./built-task.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Attempt, StopReason, SubScore } from "../store/records.js";
import { beats } from "../task/task.js";

/** One agent of a team. Its name goes with the pipe that a request came down, so no agent can take another's. */
export interface Member {
  team: Team;
  name: string;
  /** Its rollout or sandbox. */
  subject: string;
  /** What grades it, if its task's servers do. */
  scenario?: RunningScenario;
  /** Keeps a container ready for its first grading. */
  graderHold?: Disposable;
  /** The score of each step of a Harbor task that it has finished. */
  steps: SubScore[];
  /** Looks into each of its graders' sandboxes. */
  inspect?(sandbox: Sandbox): Promise<void>;
  best?: number;
  /** Its latest attempt that was graded in full. */
  last?: Attempt;
  /** Its time is over. A call that it left in the queue makes no attempt. */
  hasLeft?: boolean;
  /** The attempt that it is waiting for. */
  pending?: Promise<unknown>;
}

export function checkUngraded({ scenario, last }: Member): void {
  if (scenario && last)
    throw new ProctorError("conflict", "A scenario is graded once, and this one has been.");
}

/** The agents who work on one task at once. They see each other's attempts, and stop together. */
export class Team {
  readonly id = newId("team");
  readonly whenStopped: Promise<void>;
  stopped: StopReason | undefined;
  #onStopped!: () => void;
  #started = 0;
  #finished = 0;
  #shared = 0;

  constructor(
    public built: BuiltTask,
    readonly run?: string,
  ) {
    this.whenStopped = new Promise((resolve) => {
      this.#onStopped = resolve;
    });
  }

  join(subject: string, seat = 1): Member {
    return { team: this, name: `agent-${seat}`, subject, steps: [] };
  }

  /** Makes an attempt that an agent asked for, if the rules allow one, and stops the team if it is the last. */
  async admit(member: Member, make: () => Promise<Attempt>): Promise<Attempt> {
    const { agents, grader } = this.built.task.config;
    if (this.stopped === "target_score")
      throw new ProctorError("conflict", "The target score has been reached.");
    if (this.#started >= agents.max_attempts) {
      throw new ProctorError("conflict", `No attempt is left: the task allows ${agents.max_attempts}.`);
    }
    checkUngraded(member);
    if (member.hasLeft) throw new ProctorError("conflict", "Your time is over.");
    if (member.pending) throw new ProctorError("conflict", "Your last attempt is still being graded.");

    this.#started++;
    try {
      const making = make();
      member.pending = making.catch(() => {});
      const attempt = await making;
      const { target_score: target } = agents;
      const counts = attempt.score !== null && !attempt.tune;
      if (counts && target !== undefined && !beats(grader.direction, target, attempt.score as number))
        this.#stop("target_score");
      return attempt;
    } finally {
      member.pending = undefined;
      if (++this.#finished === agents.max_attempts) this.#stop("attempt_cap");
    }
  }

  /** Counts one more note or skill, or a new version of one. */
  mayShare(): boolean {
    return ++this.#shared <= LIMITS.sharedItems;
  }

  #stop(reason: StopReason): void {
    this.stopped ??= reason;
    this.#onStopped();
  }
}

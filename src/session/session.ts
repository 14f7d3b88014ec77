import { allOrNone } from "../all-or-none.js";
import { ProctorError } from "../errors.js";
import { captureAnswer } from "../grading/captures/answer.js";
import type { CaptureOptions } from "../grading/captures/source.js";
import type { GradingOptions, PreparedGrader, StepGrader } from "../grading/grader.js";
import type { Submission } from "../grading/submission.js";
import type { PlanStep, TaskPlan } from "../plan/task-plan.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Attempt, SubScore } from "../store/records.js";
import type { Store } from "../store/store.js";
import type { Instance } from "../tools/instance.js";
import { type AttemptRequest, makeAttempt } from "./attempt.js";
import type { PlayableTask } from "./playable-task.js";
import type { TaskSandbox, TaskSandboxOptions, TaskSnapshot } from "./task-sandbox.js";
import { Team } from "./team.js";

export interface SessionOptions extends Pick<GradingOptions, "inspect"> {
  /** The id under which its attempts and events are stored, such as a rollout's or a sandbox's. */
  subject: string;
  /** Without a store, nothing is recorded. */
  store?: Store;
  /** The default is a team of its own. */
  team?: Team;
  agentName?: string;
  /** How to start the sandbox. Without this none is started, and the caller provides each submission. */
  sandbox?: Pick<TaskSandboxOptions, "id" | "ttl" | "from">;
  /** Whether to start the grader's container while the agent works. */
  warmsGrader?: boolean;
  /** Called once the session, or a fork of it, has started. */
  onOpen?(session: Session): Promise<void>;
  /** Aborts the start. */
  signal?: AbortSignal;
}

export interface SubmitOptions extends Partial<AttemptRequest> {
  /** The agent's answer. It is not used if `collect` provides the submission. */
  answer?: string;
  /** Whether the agent itself asked for the attempt. */
  isForAgent?: boolean;
}

/** One agent's way through a plan: its sandbox, its tools, its current step and its attempts. */
export class Session implements AsyncDisposable {
  readonly plan: TaskPlan;
  readonly team: Team;
  /** The name comes from the session that a request arrives on, so no agent can pose as another. */
  readonly agentName: string;
  #containers: TaskSandbox | undefined;
  #tools: Instance | undefined;
  #grader!: StepGrader;
  #warmGrader: Disposable | undefined;
  #stepIndex = 0;
  #stepScores: readonly SubScore[] = [];
  /** The attempts of the current step that scored enough for the next one. */
  #unlocking = new WeakSet<Attempt>();
  #best: number | undefined;
  #lastAttempt: Attempt | undefined;
  #pending: Promise<unknown> | undefined;
  #isAgentDone = false;

  private constructor(
    private readonly task: PlayableTask,
    private readonly options: SessionOptions,
  ) {
    this.plan = task.plan;
    this.team = options.team ?? new Team(task.plan);
    this.agentName = options.agentName ?? "agent-1";
    this.#tools = task.tools;
  }

  /** Starts the sandbox, services and tools that the plan has, and sets up its first step. */
  static open(task: PlayableTask, options: SessionOptions): Promise<Session> {
    return new Session(task, options).#start();
  }

  async #start(from?: TaskSnapshot): Promise<Session> {
    const { store, sandbox, onOpen, signal } = this.options;
    if (store) Object.assign(store.trace.secrets, this.plan.secrets);
    const starting = this.#startSandbox(from);
    const preparing = this.#startTools(starting).then(() => this.#startGrader(signal));
    try {
      await Promise.all([starting, preparing]);
      this.#keepGraderWarm();
      if (this.#tools) this.#containers?.sandbox.companions.push(this.#tools);
      await onOpen?.(this);
      if (starting)
        this.trace("sandbox.started", {
          task: this.plan.id,
          image: this.task.containers?.image,
          ttl: sandbox?.ttl,
        });
      return this;
    } catch (error) {
      await Promise.allSettled([starting?.then(({ sandbox }) => sandbox.close()), preparing]);
      await this.close();
      throw error;
    }
  }

  #startSandbox(from?: TaskSnapshot): Promise<TaskSandbox> | undefined {
    const { sandbox, signal } = this.options;
    if (!sandbox) return undefined;
    const onConnection = (decision: object) => this.trace("network.connection", decision);
    const starting = this.task.containers?.startSandbox(this.#stepIndex, {
      from,
      ...sandbox,
      onConnection,
      signal,
    });
    return starting?.then((started) => {
      this.#containers = started;
      return started;
    });
  }

  async #startTools(starting: Promise<TaskSandbox> | undefined): Promise<void> {
    if (starting)
      this.#tools = await this.task.containers?.startTools(starting, this.trace, this.options.signal);
  }

  async #startGrader(signal?: AbortSignal): Promise<void> {
    const prepared = this.task.graders[this.#stepIndex] as PreparedGrader;
    if ("grade" in prepared) this.#grader = prepared;
    else if (this.#tools) this.#grader = await prepared.start(this.#tools, signal);
    else
      throw new ProctorError(
        "bad_request",
        "This task is graded by its MCP server, and not by its files. Use `proctor run`.",
      );
  }

  /** A grader that runs on a snapshot cannot be started ahead of time. */
  #keepGraderWarm(): void {
    const { container } = this.#grader;
    if (!this.options.warmsGrader || !container || this.step.capture.kind === "system") return;
    const hold = this.task.containers?.keepWarm(container);
    this.#warmGrader = hold;
    void this.#containers?.sandbox.ended.then(() => hold?.[Symbol.dispose]());
  }

  get subject(): string {
    return this.options.subject;
  }

  get step(): PlanStep {
    return this.plan.steps[this.#stepIndex] as PlanStep;
  }

  get isLastStep(): boolean {
    return this.#stepIndex === this.plan.steps.length - 1;
  }

  get prompt(): string {
    return this.#grader.prompt ?? this.step.prompt;
  }

  /** The tools of the task's MCP servers, if it has any. */
  get tools(): Instance | undefined {
    return this.#tools;
  }

  get hasSandbox(): boolean {
    return this.#containers !== undefined;
  }

  get sandbox(): Sandbox {
    return this.#started.sandbox;
  }

  get #started(): TaskSandbox {
    if (!this.#containers) throw new ProctorError("bad_request", "This task has no sandbox.");
    return this.#containers;
  }

  /** Whether the step is graded through its tools. It is then graded once, and only those tools affect its score. */
  get isGradedByTools(): boolean {
    return "start" in (this.task.graders[this.#stepIndex] as PreparedGrader);
  }

  /** The current step's latest attempt that was not a tuning run. */
  get lastAttempt(): Attempt | undefined {
    return this.#lastAttempt;
  }

  /** Records an event, if the session has a store. */
  readonly trace = (type: string, data: object): void =>
    this.options.store?.trace.add(this.subject, type, data);

  /** Takes the agent's work as the step says. */
  capture(options: CaptureOptions = {}): Promise<Submission> {
    // A team's last attempt gives its score, and no work follows it.
    const isForAgent = options.isForAgent && !this.team.isSpent;
    return this.#containers?.capture(this.step, { ...options, isForAgent }) ?? captureAnswer();
  }

  /** Captures the work, grades it and stores the attempt. A failure to capture or to grade gives a null score. */
  async submit({ answer, isForAgent, ...request }: SubmitOptions = {}): Promise<Attempt> {
    this.#checkGradable();
    const { store, inspect, subject } = this.options;
    const unlocking = this.#unlocking;
    const collect =
      request.collect ??
      (async () => ({ ...(await this.capture({ isForAgent, signal: request.signal })), answer }));
    const { attempt, unlocksNext } = await makeAttempt(
      {
        ...{
          plan: this.plan,
          stepIndex: this.#stepIndex,
          earlierSteps: this.#stepScores,
          grader: this.#grader,
          store,
          inspect,
        },
        who: { run: this.team.run, team: this.team.id, agent: this.agentName, subject },
        best: () => this.#best,
        onGrading: () => this.#warmGrader?.[Symbol.dispose](),
      },
      { ...request, collect, tune: this.isGradedByTools ? undefined : request.tune },
    );
    if (!attempt.tune) this.#lastAttempt = attempt;
    if (attempt.status === "improved") this.#best = attempt.score ?? undefined;
    if (unlocksNext) unlocking.add(attempt);
    await store?.attempts.add(attempt);
    this.trace("attempt.graded", { attempt: attempt.id, score: attempt.score, error: attempt.error });
    return attempt;
  }

  /** Makes an attempt that the agent itself asked for, if its team's limits allow one. `prepare` runs only then. */
  async submitForAgent(prepare: () => Promise<SubmitOptions>): Promise<Attempt> {
    this.team.checkAttemptsLeft();
    this.#checkGradable();
    if (this.#isAgentDone) throw new ProctorError("conflict", "Your time is over.");
    if (this.#pending) throw new ProctorError("conflict", "Your last attempt is still being graded.");
    const making = this.team
      .count(() => prepare().then((options) => this.submit({ ...options, isForAgent: true })))
      .finally(() => {
        this.#pending = undefined;
      });
    this.#pending = making.catch(() => {});
    return making;
  }

  #checkGradable(): void {
    if (this.isGradedByTools && this.#lastAttempt)
      throw new ProctorError("conflict", "A scenario is graded once, and this one has been.");
  }

  /** Refuses the agent's further attempts in this step. It resolves once the one under way, if any, is graded. */
  async endAgentTurn(): Promise<void> {
    this.#isAgentDone = true;
    await this.#pending;
  }

  /** Moves on to the next step if the attempt scored enough for it. Returns whether it did. */
  async advance(attempt: Attempt, signal?: AbortSignal): Promise<boolean> {
    if (!this.#unlocking.has(attempt)) return false;
    this.#unlocking = new WeakSet();
    this.#stepIndex++;
    this.#stepScores = attempt.subscores ?? [];
    this.#lastAttempt = undefined;
    this.#isAgentDone = false;
    await this.#grader.close?.();
    await Promise.all([this.#startGrader(signal), this.#containers?.beginStep(this.#stepIndex, signal)]);
    return true;
  }

  /** Starts independent sessions at this step, with this one's files and none of its processes. All start, or none. */
  async fork(
    ids: readonly string[],
    { ttl, signal }: { ttl: number; signal?: AbortSignal },
  ): Promise<Session[]> {
    const [stepIndex, stepScores] = [this.#stepIndex, this.#stepScores];
    const { store, onOpen } = this.options;
    await using files = await this.#started.snapshot(signal);
    const start = (id: string) => {
      const fork = new Session(this.task, { subject: id, sandbox: { id, ttl }, store, onOpen, signal });
      [fork.#stepIndex, fork.#stepScores] = [stepIndex, stepScores];
      fork.trace("sandbox.forked", { parent: this.subject });
      return fork.#start(files);
    };
    return await allOrNone(ids.map(start));
  }

  /** Removes the containers, and waits for an attempt that is under way. Tools that the caller owns stay open. */
  async close(): Promise<void> {
    await Promise.allSettled([
      this.#containers?.sandbox.close(),
      this.task.tools ? undefined : this.#tools?.close(),
    ]);
    await this.#pending;
    await this.#grader?.close?.();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

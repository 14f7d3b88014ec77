import type { NewStep } from "../store/trajectory.js";
import { added, NO_USAGE, type Usage } from "../store/usage.js";
import type { CallOptions } from "../tools/tool.js";

/** A limit on tokens. What is spent also counts against the budgets of the calling agents. */
export class Budget {
  usage = NO_USAGE;

  constructor(
    private readonly tokens = Number.POSITIVE_INFINITY,
    private readonly above?: Budget,
  ) {}

  spend(usage: Usage | undefined): void {
    this.usage = added(this.usage, usage);
    this.above?.spend(usage);
  }

  get isSpent(): boolean {
    return this.usage.input + this.usage.output >= this.tokens || Boolean(this.above?.isSpent);
  }
}

/** The budget and the trace that an agent runs with, and passes on to the agents that it calls. */
export interface AgentContext {
  budget: Budget;
  /** Identifies this agent's events in the trace that it shares with its callers. */
  span: string;
  /** How many more agents may nest below. */
  room: number;
  emit(type: string, data: object): void;
  onSuspend?: CallOptions["onSuspend"];
}

export function record({ emit, span }: Pick<AgentContext, "emit" | "span">, step: NewStep): void {
  emit("agent.step", { span, ...step });
}

/** Estimates usage from text lengths when a provider reports none, so that a budget still runs out. */
export const estimated = (sent: number, received: number): Usage => ({
  input: Math.ceil(sent / 4),
  output: Math.ceil(received / 4),
  cached: 0,
});
export const secondsSince = (start: number): number => Math.round(performance.now() - start) / 1000;

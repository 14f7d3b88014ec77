import type { ExchangeOptions } from "../model/exchange.js";
import type { Waits } from "../model/waits.js";
import type { NewStep } from "../store/trajectory.js";
import { added, NO_USAGE, tokensIn, type Usage } from "../store/usage.js";
import type { CallOptions } from "../tools/tool.js";
import type { Clock } from "./clock.js";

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
    return tokensIn(this.usage) >= this.tokens || Boolean(this.above?.isSpent);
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
  clock?: Clock;
  waits?: Waits;
  /** Tells the user of something that does not stop the agent. It may hear the same text many times. */
  warn?(text: string): void;
}

export function record({ emit, span }: Pick<AgentContext, "emit" | "span">, step: NewStep): void {
  emit("agent.step", { span, ...step });
}

/** Has a request to a provider report to an agent's trace, budget and run. */
export function reportingTo(context: AgentContext): ExchangeOptions {
  const { span, emit, budget, clock, waits, warn } = context;
  let lastReason = "";
  return {
    ...{ waits, warn, timeLimit: clock?.seconds },
    onFault: ({ kind, reason }) => {
      // An outage repeats one fault for minutes.
      if (reason !== lastReason) emit("model.fault", { span, kind, reason });
      lastReason = reason;
    },
    onDiscard: (sample) => {
      budget.spend(sample.usage);
      emit("model.discarded", { span, ...sample });
    },
  };
}

export const secondsSince = (start: number): number => Math.round(performance.now() - start) / 1000;

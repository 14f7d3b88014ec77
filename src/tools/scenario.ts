import type { z } from "zod";
import type { SubScoreInit } from "../graders/sub-score.js";
import type { Args } from "./tool.js";

/** What a scenario's second yield gives. */
export type Reward =
  | number
  | boolean
  | {
      score: number | null;
      feedback?: string;
      subscores?: SubScoreInit[];
      metadata?: Record<string, unknown>;
    };

/** Yields the prompt, receives the agent's answer, and yields the reward. */
export type ScenarioSteps = AsyncGenerator<string | Reward, unknown, string>;

export interface ScenarioSettings<Schema extends z.ZodObject = z.ZodObject> {
  description?: string;
  input?: Schema;
  /** The tools that the agent gets in this scenario. `*` stands for any text. */
  include?: string[];
  exclude?: string[];
}

export interface Scenario extends ScenarioSettings {
  name: string;
  input: z.ZodObject;
  /** The second argument is the rollout's `Instance`, which cannot be named here without an import cycle. */
  run(args: Args, rollout: never): ScenarioSteps;
}

import { z } from "zod";
import { failure } from "../../errors.js";
import { type Grade, ungraded } from "../../store/records.js";
import type { AuthoredCall } from "../../task/task.js";
import { callInTurn } from "../../tools/call-in-turn.js";
import type { Instance } from "../../tools/instance.js";
import { type ToolResult, textOf } from "../../tools/tool.js";
import type { StepGrader } from "../grader.js";

export interface ToolCallsPlan {
  prompt: string;
  setup: AuthoredCall[];
  evaluate: AuthoredCall[];
  /** Whether the results of the setup calls are appended to the prompt. */
  showsSetup?: boolean;
  /** The tools that the agent must not see, with or without their server's prefix. */
  hidden: string[];
}

const numbers = z.record(z.string(), z.number());
const Scored = z.union([
  z.object({ reward: z.number() }).transform(({ reward }) => reward),
  z.object({ grade: z.number() }).transform(({ grade }) => grade),
  z.object({ score: z.number() }).transform(({ score }) => score),
  z
    .object({ subscores: numbers, weights: numbers })
    .transform(({ subscores, weights }) =>
      Object.entries(subscores).reduce((sum, [name, value]) => sum + value * (weights[name] ?? 0), 0),
    ),
]);

function rewardOf({ structuredContent, content }: ToolResult): number | undefined {
  const texts = content.map((block) => {
    try {
      return block.type === "text" && JSON.parse(block.text);
    } catch {
      return undefined;
    }
  });
  const found = [structuredContent, ...texts].find((each) => Scored.safeParse(each).success);
  return found?.isError ? undefined : Scored.safeParse(found).data;
}

function gradeOf(results: ToolResult[]): Grade {
  const rewards = results.flatMap((result) => rewardOf(result) ?? []);
  const log = results.map(textOf).join("\n").slice(0, 10_000);
  const score = rewards.reduce((sum, reward) => sum + reward, 0) / results.length;
  return rewards.length === results.length && Number.isFinite(score)
    ? { score, log }
    : { ...ungraded(failure("bad_result", "An evaluate_tool gave no finite reward.")), log };
}

/** Sets a task up with some tool calls. Its score is the mean of the rewards that other calls return. */
export async function start(plan: ToolCallsPlan, tools: Instance, signal?: AbortSignal): Promise<StepGrader> {
  tools.filters.push((name, source) =>
    plan.hidden.some((each) => name === each || name === `${source?.alias}_${each}`),
  );
  const prepared = await callInTurn(tools, plan.setup, "scenario_failed", signal);
  return {
    // The calls run in the same servers as the agent's own calls did.
    isolation: "none",
    prompt: [plan.prompt, ...(plan.showsSetup ? prepared.map(textOf) : [])].join("\n\n"),
    async grade(_, { signal }) {
      return { grade: gradeOf(await callInTurn(tools, plan.evaluate, "grader_crashed", signal)), logs: [] };
    },
  };
}

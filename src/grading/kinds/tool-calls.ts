import { z } from "zod";
import { failure, failureOf, ProctorError } from "../../errors.js";
import type { RunningScenario } from "../local-scenario.js";
import { SUBMIT } from "../remote-scenario.js";
import { type Grade, ungraded } from "../../store/records.js";
import type { Call } from "../../formats/hud/rows.js";
import type { GraderSpec } from "../../task/task.js";
import type { Instance } from "../../tools/instance.js";
import { type ToolResult, textOf } from "../../tools/tool.js";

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

/** Makes calls as the task's author, in order. One that fails throws. */
async function callInTurn(
  tools: Instance,
  calls: readonly Call[],
  code: ProctorError["code"],
  signal?: AbortSignal,
): Promise<ToolResult[]> {
  const results: ToolResult[] = [];
  for (const { name, arguments: args } of calls) {
    const result = await tools.callTool(name, args, { signal });
    if (result.isError)
      throw new ProctorError(code, `The call of ${name} failed: ${textOf(result).slice(0, 2000)}`);
    results.push(result);
  }
  return results;
}

/** A HUD v4 task: some tool calls set it up, and the mean of what others give is its score. */
export async function startToolScenario(
  tools: Instance,
  prompt: string,
  spec: Extract<GraderSpec, { kind: "calls" }>,
  signal?: AbortSignal,
): Promise<RunningScenario> {
  const prepared = await callInTurn(tools, spec.setup, "scenario_failed", signal);
  const grade = async (_: unknown, signal?: AbortSignal): Promise<Grade> => {
    try {
      const results = await callInTurn(tools, spec.evaluate, "grader_crashed", signal);
      const rewards = results.flatMap((result) => rewardOf(result) ?? []);
      const log = results.map(textOf).join("\n").slice(0, 10_000);
      const score = rewards.reduce((sum, reward) => sum + reward, 0) / results.length;
      const isWhole = rewards.length === results.length && Number.isFinite(score);
      return isWhole
        ? { score, log }
        : { ...ungraded(failure("bad_result", "An evaluate_tool gave no finite reward.")), log };
    } catch (error) {
      return ungraded(failureOf(error));
    }
  };
  return { prompt: [prompt, ...(spec.showsSetup ? prepared.map(textOf) : [])].join("\n\n"), grade };
}

/** The `oracle` of a HUD task makes the calls that the task lists as its solution. One of them may give the answer. */
export async function playSolution(
  tools: Instance,
  calls: readonly Call[],
  signal?: AbortSignal,
): Promise<string> {
  await callInTurn(
    tools,
    calls.filter(({ name }) => name !== SUBMIT),
    "solution_failed",
    signal,
  );
  return String(calls.findLast(({ name }) => name === SUBMIT)?.arguments.answer ?? "");
}

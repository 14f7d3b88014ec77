import { failure, failureOf, messageOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { isChosen } from "../mcp/tool-choice.js";
import { type Grade, ungraded } from "../store/records.js";
import type { Instance } from "../tools/instance.js";
import type { Scenario } from "../tools/scenario.js";
import type { Args } from "../tools/tool.js";
import { parseResult } from "./result-file.js";

/** A scenario that has been set up, here or on a server. */
export interface RunningScenario {
  prompt: string;
  /** It can be called once. Every failure comes back as a null score. */
  grade(answer: string | undefined, signal?: AbortSignal): Promise<Grade>;
  close?(): Promise<unknown>;
}

function gradeOf(reward: unknown): Grade {
  const value = typeof reward === "boolean" ? Number(reward) : reward;
  const score = typeof value === "object" ? (value as Grade | null)?.score : value;
  if (typeof score === "string" || score === undefined || (score !== null && !Number.isFinite(score)))
    return ungraded(
      failure("bad_result", "The scenario's second yield must be a finite number, or have one as `score`."),
    );
  return parseResult(Buffer.from(JSON.stringify(value)));
}

/** An infrastructure failure keeps its blame, even when it surfaces in the scenario's own code. */
function blamed(error: unknown, code: "scenario_failed" | "grader_crashed", what: string): ProctorError {
  if (error instanceof ProctorError && error.blame === "infrastructure") return error;
  return new ProctorError(code, `${what}: ${messageOf(error)}`, { cause: error });
}

export async function startScenario(
  scenario: Scenario,
  args: Args,
  rollout: Instance,
): Promise<RunningScenario> {
  const { name } = scenario;
  const steps = scenario.run(parseInput(scenario.input.strict(), args), rollout as never);
  const close = () => rollout.within(() => steps.return(undefined));
  const first = await rollout
    .within(() => steps.next(""))
    .catch((error) =>
      Promise.reject(blamed(error, "scenario_failed", `The scenario ${name} failed in its set-up`)),
    );
  if (first.done || typeof first.value !== "string" || !first.value.trim()) {
    await close();
    throw new ProctorError("scenario_failed", `The scenario ${name} must first yield a prompt.`);
  }
  rollout.filters.push((tool) => !isChosen(tool, scenario));

  const grade = async (answer = "") => {
    try {
      const second = await rollout.within(() => steps.next(answer));
      if (!second.done) return gradeOf(second.value);
      return ungraded(
        failure("bad_result", `The scenario ${name} ended without a second yield, so it gave no reward.`),
      );
    } catch (error) {
      return ungraded(
        failureOf(blamed(error, "grader_crashed", `The scenario ${name} failed while it graded`)),
      );
    }
  };
  return { prompt: first.value, grade, close };
}

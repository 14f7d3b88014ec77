import type { GraderKind, PreparedGrader, TaskImages } from "../grader.js";
import * as checks from "./checks.js";
import * as program from "./program.js";
import * as scenario from "./scenario.js";
import * as testScript from "./test-script.js";
import * as toolCalls from "./tool-calls.js";

/** Every grader kind. */
const KINDS = {
  program,
  checks,
  "test-script": testScript,
  scenario,
  "tool-calls": toolCalls,
} satisfies Record<string, GraderKind<never>>;

type Kinds = typeof KINDS;
type SettingsOf<Kind> = Kind extends GraderKind<infer Plan> ? Plan : never;

/** A kind's name, with the settings that its `build` or `start` function takes. */
export type GraderPlan = { [Name in keyof Kinds]: { kind: Name } & SettingsOf<Kinds[Name]> }[keyof Kinds];

/** Does the part of a grader's setup that all of a task's sessions share. */
export async function prepareGrader(plan: GraderPlan, images: TaskImages): Promise<PreparedGrader> {
  const kind = KINDS[plan.kind] as GraderKind<GraderPlan>;
  return "build" in kind
    ? kind.build(plan, images)
    : { start: (tools, signal) => kind.start(plan, tools, signal) };
}

import type { GraderKind } from "../grader.js";

/** Every grader kind. Each is loaded when a plan needs it, so that `proctor/environment` loads no container code. */
const KINDS = {
  program: () => import("./program.js"),
  checks: () => import("./checks.js"),
  "test-script": () => import("./test-script.js"),
  scenario: () => import("./scenario.js"),
  "tool-calls": () => import("./tool-calls.js"),
} satisfies Record<string, () => Promise<GraderKind<never>>>;

type Kinds = typeof KINDS;
type SettingsOf<Module> = Module extends GraderKind<infer Plan> ? Plan : never;

/** A kind's name, with the settings that its `build` or `start` function takes. */
export type GraderPlan = {
  [Kind in keyof Kinds]: { kind: Kind } & SettingsOf<Awaited<ReturnType<Kinds[Kind]>>>;
}[keyof Kinds];

export function graderKindOf({ kind }: GraderPlan): Promise<GraderKind<GraderPlan>> {
  return KINDS[kind]() as Promise<GraderKind<GraderPlan>>;
}

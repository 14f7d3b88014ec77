import type { Captured } from "../submission.js";
import { captureAnswer } from "./answer.js";
import { captureArtifacts } from "./artifacts.js";
import type { CaptureSource } from "./source.js";
import { captureSystem } from "./system.js";
import { captureWorktree } from "./worktree.js";

/** Every way to take an agent's work for grading. */
const CAPTURES = {
  worktree: captureWorktree,
  system: captureSystem,
  artifacts: captureArtifacts,
  answer: captureAnswer,
} satisfies Record<string, (plan: never, source: CaptureSource) => Promise<Captured>>;

type Captures = typeof CAPTURES;

/** A capture's name, with the settings that its function takes. */
export type CapturePlan = {
  [Kind in keyof Captures]: { kind: Kind } & NonNullable<Parameters<Captures[Kind]>[0]>;
}[keyof Captures];

export function capture(plan: CapturePlan, source: CaptureSource): Promise<Captured> {
  return CAPTURES[plan.kind](plan as never, source);
}

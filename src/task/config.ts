import { z } from "zod";
import { GradingMode, Isolation } from "../store/records.js";
import { BridgeSettings } from "./bridge-settings.js";
import { Check } from "./check.js";
import {
  duration,
  filled,
  ImageName,
  insidePath,
  maybe,
  memory,
  numeric,
  or,
  Platform,
  Resources,
  Seconds,
  ShellLine,
  text,
  UserName,
  word,
} from "./fields.js";
import { Network } from "./network.js";
import { RowSettings } from "./rows/settings.js";
import { ServiceSettings } from "./service-settings.js";

const Environment = z.object({
  image: maybe(ImageName),
  platform: maybe(Platform),
  user: maybe(UserName),
  ...Resources.shape,
  storage: or(memory, "10g"),
  build_timeout: or(duration(Seconds.min(1)), 1800),
  network: or(Network, "none"),
  reuse: or(z.boolean(), false),
  tools: or(z.array(BridgeSettings).max(16), []),
  services: or(ServiceSettings, {}),
});

export const SCRIPT_FILE = /^[^:]+\.m?[jt]s$/;
const PYTHON_CLASS = /^[\p{L}_][\p{L}\d_.]*:[\p{L}_][\p{L}\d_]*$/u;

const removed = z
  .never(
    'was removed. Write a TaskGrader, and name it as in `entrypoint: "my_pkg.grader:Grader"` with `setup: ["uv pip install -e ./grader"]`',
  )
  .optional();

const Grader = z.object({
  command: maybe(ShellLine),
  entrypoint: or(
    z
      .string()
      .trim()
      .refine(
        (name) => name === "" || SCRIPT_FILE.test(name) || PYTHON_CLASS.test(name),
        "must be module:Class, or a TypeScript file",
      ),
    "",
  ),
  checks: maybe(
    z
      .array(Check)
      .min(1)
      .max(200)
      .refine(
        (checks) => checks.some(({ weight = 1 }) => weight > 0),
        "must have a check with a positive weight",
      ),
  ),
  scenario: maybe(filled),
  answer_envelope: or(z.boolean(), true),
  setup: or(z.array(ShellLine), []),
  private: or(z.array(insidePath), []),
  protect: or(z.array(filled), []),
  expose: or(z.array(insidePath), []),
  show_output: or(z.boolean(), false),
  isolation: or(Isolation.exclude(["sealed"]), "strict"),
  mode: maybe(GradingMode),
  allow_links: or(z.boolean(), false),
  live: or(z.boolean(), false),
  network: maybe(Network),
  reward: maybe(filled),
  timeout: or(duration(), 300),
  direction: or(z.enum(["maximize", "minimize"]), "maximize"),
  failure_score: maybe(numeric(z.number())),
  args: or(z.record(z.string(), z.unknown()), {}),
  type: removed,
  module: removed,
});

const Workspace = z.object({
  setup: or(z.array(ShellLine), []),
  repo_path: or(z.string(), "."),
  snapshot: or(z.enum(["worktree", "system"]), "worktree"),
  history: or(z.boolean(), false),
});

const Agents = z.object({
  runtime: maybe(filled),
  model: maybe(filled),
  count: or(numeric(z.int().min(1).max(64)), 1),
  timeout: or(duration(), 1200),
  max_attempts: or(numeric(z.int().min(0).max(100_000)), 1000),
  target_score: maybe(numeric(z.number())),
});

/** task.yaml. */
export const TaskConfig = z.object({
  task: z.object({
    name: word(/^[^\p{Cc}]+$/u, "must be one line of text"),
    description: filled,
    tips: or(text, ""),
  }),
  rows: maybe(RowSettings),
  environment: or(Environment, {}),
  workspace: or(Workspace, {}),
  grader: or(Grader, {}),
  agents: or(Agents, {}),
});
export type TaskConfig = z.output<typeof TaskConfig>;

export type EnvironmentConfig = TaskConfig["environment"];
export const defaultEnvironment = (): EnvironmentConfig => Environment.parse({});

/** Keys of task.yaml that other orchestrators use. They are accepted without a warning, and have no effect. */
export const INERT_KEYS: Record<string, string[]> = {
  "": ["run", "sharing", "task_dir"],
  workspace: ["results_dir", "base_dir", "run_dir"],
  grader: ["max_pending_per_agent", "parallel"],
  agents: [
    ...["runtime_options", "assignments", "max_turns", "heartbeat", "skills", "research"],
    ...["stagger_seconds", "gateway", "warmstart", "restart_burst_threshold", "restart_burst_window"],
    ...["restart_pause_seconds", "grader_pending_max_age", "min_clean_runtime_seconds"],
    ...["reflect_every", "heartbeat_every"],
  ],
};

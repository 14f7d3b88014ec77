import type { PreparedGrader, TaskImages } from "../grading/grader.js";
import { prepareGrader } from "../grading/kinds/index.js";
import type { SystemGrading } from "../grading/submission.js";
import { worktreeImage } from "../image/agent-image.js";
import { type AgentLayer, withAgentLayer } from "../image/agent-layer.js";
import { resolveImage } from "../image/base-image.js";
import type { Builder, Image, Pins } from "../image/build-image.js";
import { environmentImage } from "../image/environment-image.js";
import { reusableImage } from "../image/reusable-image.js";
import { isReused, type SandboxTaskPlan } from "../plan/task-plan.js";
import type { Backend } from "../sandbox/backend.js";
import { unenforcedLimits } from "../sandbox/backends/engine-trial.js";
import { backendOf } from "../sandbox/backends/index.js";
import { startingAs } from "../sandbox/daemon.js";
import type { SandboxHost } from "../sandbox/pool.js";

/** A plan with the images and volumes that its containers start from. */
export interface BuiltTask {
  plan: SandboxTaskPlan;
  /** Where it was built, and so where its containers start. */
  host: SandboxHost;
  backend: Backend;
  agentImage: Image;
  serviceImages: Record<string, Image>;
  /** Each step's grader. */
  graders: PreparedGrader[];
  /** Whether its containers are reset and reused. */
  reuse: boolean;
  /** The limits that the engine does not enforce on its sandbox. */
  unenforced: string[];
  /** How a whole system is graded, once that has been tried with the task's solution. */
  grading?: SystemGrading;
}

export interface BuildOptions {
  /** Overrides the task's `environment.reuse`. */
  reuse?: boolean;
  /** An installed agent to add to the agent's image. */
  layer?: AgentLayer;
  /** The run's choices of images. */
  pins?: Pins;
}

async function agentImageOf(
  builder: Builder,
  plan: SandboxTaskPlan,
  environment: Image,
  layer?: AgentLayer,
): Promise<Image> {
  const { worktree, startup, seed, image } = plan.sandbox;
  const parent = layer ? await withAgentLayer(builder, environment, layer) : environment;
  const seeded = worktree
    ? await worktreeImage(builder, parent, worktree, { task: plan.name, seed, timeout: image.timeout })
    : parent;
  return startup ? startingAs(seeded, startup) : seeded;
}

async function gradersOf({ steps }: SandboxTaskPlan, images: TaskImages): Promise<PreparedGrader[]> {
  const graders: PreparedGrader[] = [];
  for (const { grader } of steps) graders.push(await prepareGrader(grader, images));
  return graders;
}

/** Builds whatever a plan needs that the engine does not have yet. Callers who ask at once share each build. */
export async function buildTask(
  host: SandboxHost,
  plan: SandboxTaskPlan,
  options: BuildOptions = {},
): Promise<BuiltTask> {
  const { resources, aliases, image } = plan.sandbox;
  const finder = { engine: host.engine, log: host.log, aliases, pins: options.pins };
  const environment = await environmentImage(finder, image);
  const backend = await backendOf(host, resources, environment);
  const unenforced = await unenforcedLimits(host, resources.runtime);
  const builder = { ...finder, keepLayer: backend.keepLayer };
  const reuse = isReused(plan, options.reuse) && backend.reuses;
  const buildOwn = async () => {
    const agent = await agentImageOf(builder, plan, environment, options.layer);
    const graders = await gradersOf(plan, { builder, host, backend, environment, agent, reuse });
    return { graders, agentImage: reuse ? await reusableImage(builder, agent, "agent") : agent };
  };
  const services = Object.entries(plan.sandbox.services).map(
    async ([name, { image }]) => [name, await environmentImage(builder, image)] as const,
  );
  const toolImages = plan.tools.sources.flatMap((source) =>
    source.kind === "image" ? [resolveImage(builder, source.settings.image)] : [],
  );
  const [own, serviceImages] = await Promise.all([buildOwn(), Promise.all(services), ...toolImages]);
  return { ...own, plan, host, backend, serviceImages: Object.fromEntries(serviceImages), reuse, unenforced };
}

/** Whether a task can grade a set of files. One that is graded through its tools cannot. */
export function gradesFiles({ graders }: BuiltTask): boolean {
  return graders.every((grader) => "grade" in grader);
}

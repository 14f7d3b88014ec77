import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { BuiltTask } from "../session/built-task.js";
import { planServices } from "./plain-sandbox.js";
import { type ContainerSettings, defined, limitsIn } from "./sandbox-settings.js";

/** Gives one sandbox of a task other variables, limits or a user, or more services. Its graders stay as they are. */
export async function withOverrides(built: BuiltTask, settings: ContainerSettings): Promise<BuiltTask> {
  if (Object.keys(defined(settings)).length === 0) return built;
  const { sandbox, steps } = built.plan;
  const { storage = sandbox.storage, ...resources } = limitsIn(settings);
  const more = await planServices(built.host, settings.services);
  const services = { ...sandbox.services, ...more.services };
  if (Object.keys(services).length > LIMITS.services)
    throw new ProctorError(
      "bad_request",
      `With the task's own, there must be at most ${LIMITS.services} services.`,
    );
  const plan: SandboxTaskPlan = {
    ...built.plan,
    sandbox: {
      ...sandbox,
      ...{ storage, services },
      env: { ...sandbox.env, ...settings.env },
      resources: { ...sandbox.resources, ...resources },
    },
    steps: steps.map((step) => ({ ...step, user: settings.user ?? step.user })) as SandboxTaskPlan["steps"],
  };
  return { ...built, plan, serviceImages: { ...built.serviceImages, ...more.serviceImages } };
}

import { z } from "zod";
import { Environment } from "../environment/environment.js";
import { sandboxTools } from "../environment/sandbox-tools/sandbox-tools.js";
import type { ShellOptions } from "../environment/sandbox-tools/shell.js";
import { LIMITS } from "../limits.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Instance } from "../tools/instance.js";
import { agentViewOf, describeToAgent } from "./agent-view.js";
import { makeAttempt } from "../session/attempt.js";
import { workOf } from "./collect.js";
import type { Facilities } from "./runtime.js";
import type { Workplace } from "../session/session.js";

function addSubmit(env: Environment, facilities: Facilities, workplace: Workplace): void {
  const { member } = workplace;
  const input = z.object({
    answer: z.string().max(LIMITS.answer).optional().describe("If the task asks for one."),
  });
  env.tool(
    "submit",
    { description: "Have your work graded as it is now, and hear the score.", input, timeout: 0 },
    async ({ answer }, { signal }) => {
      const collect = async () => ({ ...(await workOf(facilities, workplace, { signal })), answer });
      const view = agentViewOf(
        await member.team.admit(member, () => makeAttempt(facilities, member, { collect, signal })),
      );
      return {
        content: [{ type: "text", text: describeToAgent(view) }],
        structuredContent: JSON.parse(JSON.stringify(view)),
      };
    },
  );
}

/** The tools of an agent that works from outside its sandbox. A task that its servers grade has only theirs. */
export function agentTools(
  facilities: Facilities,
  place: Workplace | { sandbox: Sandbox },
  options: ShellOptions & { submit?: boolean } = {},
): Promise<Instance> {
  const workplace = "member" in place ? place : undefined;
  const env = workplace?.member.scenario ? new Environment("sandbox") : sandboxTools(place.sandbox, options);
  if (
    workplace &&
    options.submit !== false &&
    workplace.member.team.built.task.config.agents.max_attempts > 0
  )
    addSubmit(env, facilities, workplace);
  const { bridged } = workplace ?? {};
  if (bridged) env.definition.connectors.push({ open: async () => bridged.asSource() });
  return env.task().start();
}

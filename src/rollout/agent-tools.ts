import { z } from "zod";
import { Environment } from "../environment/environment.js";
import { sandboxTools } from "../environment/sandbox-tools/sandbox-tools.js";
import type { ShellOptions } from "../environment/sandbox-tools/shell.js";
import { LIMITS } from "../limits.js";
import type { Session } from "../session/session.js";
import type { Instance } from "../tools/instance.js";
import { agentViewOf, describeToAgent } from "./agent-view.js";

function addSubmit(env: Environment, session: Session): void {
  const input = z.object({
    answer: z.string().max(LIMITS.answer).optional().describe("If the task asks for one."),
  });
  env.tool(
    "submit",
    { description: "Have your work graded as it is now, and hear the score.", input, timeout: 0 },
    async ({ answer }, { signal }) => {
      const view = agentViewOf(await session.submitForAgent(async () => ({ answer, signal })));
      return {
        content: [{ type: "text", text: describeToAgent(view) }],
        structuredContent: JSON.parse(JSON.stringify(view)),
      };
    },
  );
}

/** Returns the tools of an agent that works from outside its sandbox. A task that is graded by its tools has no shell. */
export function agentTools(
  session: Session,
  options: ShellOptions & { submit?: boolean } = {},
): Promise<Instance> {
  const { tools, plan } = session;
  const env =
    session.isGradedByTools || !session.hasSandbox
      ? new Environment("sandbox")
      : sandboxTools(session.sandbox, options);
  if (options.submit !== false && plan.maxAttempts > 0) addSubmit(env, session);
  if (tools) env.definition.connectors.push({ open: async () => tools.asSource() });
  return env.task().start();
}

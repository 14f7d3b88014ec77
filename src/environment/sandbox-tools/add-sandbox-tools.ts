import { z } from "zod";
import type { Sandbox } from "../../sandbox/sandbox.js";
import { Seconds } from "../../task/fields.js";
import type { Definition } from "../../tools/definition.js";
import { errorResult } from "../../tools/tool.js";
import { addFileTools } from "./file-tools.js";
import { describeExit, KeptShell, type ShellOptions } from "./shell.js";

/** Adds `bash` and the file tools, which act in the sandbox as its user. */
export function addSandboxTools(definition: Definition, sandbox: Sandbox, options: ShellOptions): void {
  const shell = new KeptShell(sandbox, options);
  definition.addTool(
    "bash",
    {
      description:
        "Run a command. The working folder and variables are kept from one call to the next. There is no terminal.",
      input: z.object({
        command: z.string().min(1),
        timeout: Seconds.min(0.01).default(300).describe("Seconds."),
      }),
      timeout: 0,
    },
    async ({ command, timeout }, { signal }) => {
      if (!(await shell.permits(command))) {
        const allowed = options.allow?.length
          ? ` You may run ${options.allow.join(", ")}, one plain command at a time.`
          : "";
        return errorResult(`That command is not allowed.${allowed}`);
      }
      const ran = await shell.run(command, timeout, signal);
      const { exitCode, timedOut, truncated } = ran;
      return {
        content: [{ type: "text", text: describeExit(ran, timeout) }],
        isError: timedOut,
        _meta: { exitCode, timedOut, truncated },
      };
    },
  );
  addFileTools(definition, sandbox);
}

import { z } from "zod";
import { LIMITS } from "../limits.js";
import type { Proctor } from "../proctor.js";
import { CommandFields, ExecResult } from "../sandbox/command.js";
import { containerOf, InService, SANDBOX } from "./container-of.js";
import { sendOutput } from "./process-routes.js";
import { type App, idOf, idParams, json, route } from "./route.js";
import { eventStream, sendEvents, wantsEvents } from "./send-events.js";

const ExecRequest = z
  .strictObject({
    ...CommandFields.shape,
    ...InService.shape,
    stdin: z.string().optional(),
    encoding: z
      .enum(["utf8", "base64"])
      .default("utf8")
      .describe("Of stdin, stdout and stderr. base64 is exact."),
    keep: z
      .int()
      .min(2)
      .max(LIMITS.keptOutput)
      .optional()
      .describe("Bytes to keep of each output. 1 MiB by default."),
  })
  .refine(({ stdin = "", encoding }) => encoding === "utf8" || /^[\w\s+/-]*={0,2}\s*$/.test(stdin), {
    path: ["stdin"],
    message: "must be base64 when the encoding is",
  });

/** Of each output, in a sandbox's trace. */
const TRACED_CHARACTERS = 4096;

export function addExecRoute(app: App, proctor: Proctor): void {
  const stream = eventStream("Events `stdout` and `stderr`, each with {data}, then `exit` or `error`.");
  const { description, content } = json("How the command ended, whether or not it failed.", ExecResult);
  route(
    app,
    {
      method: "post",
      path: `${SANDBOX}/exec`,
      summary: "Run a command",
      request: { params: idParams },
      body: ExecRequest,
      responses: { 200: { description, content: { ...content, ...stream } } },
    },
    async (call, { command, stdin, service, ...settings }) => {
      const sandbox = containerOf(proctor, call, service);
      const input = stdin === undefined ? undefined : Buffer.from(stdin, settings.encoding);
      const options = { ...settings, signal: call.req.raw.signal };
      const trace = (data: object) =>
        proctor.store.trace.add(idOf(call), "command.finished", { command, service, ...data });

      if (!wantsEvents(call)) {
        const result = await sandbox.exec(command, { ...options, stdin: input });
        const [stdout, stderr] = [result.stdout, result.stderr].map((text) =>
          text.slice(0, TRACED_CHARACTERS),
        );
        trace({ ...result, stdout, stderr, encoding: settings.encoding });
        return call.json(result);
      }

      const running = sandbox.spawn(command, options);
      // The end of the input would log a shell out of its terminal.
      if (input || !settings.tty) running.stdin.end(input);
      return sendEvents(call, async (send, hungUp) => {
        const exit = await sendOutput(running, send, hungUp, settings.encoding);
        trace(exit);
        await send("exit", exit);
      });
    },
  );
}

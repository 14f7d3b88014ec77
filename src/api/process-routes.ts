import { z } from "zod";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { newId } from "../new-id.js";
import type { Proctor } from "../proctor.js";
import { noSuchProcess, ProcessInfo } from "../sandbox/background.js";
import { CommandFields, SandboxPath } from "../sandbox/command.js";
import type { Exit } from "../sandbox/command-channel.js";
import type { SandboxProcess } from "../sandbox/process.js";
import { SignalRequest, TerminalSize } from "../sandbox/terminal.js";
import { Seconds } from "../task/fields.js";
import { containerOf, InService, SANDBOX } from "./container-of.js";
import { type App, binary, bodyOf, type Call, done, idOf, idParams, json, pageOf, route } from "./route.js";
import { eventStream, type SendEvent, sendEvents } from "./send-events.js";

const PROCESS = `${SANDBOX}/processes/{process}`;
const params = idParams.extend({ process: z.string() });

const NewProcess = z.strictObject({
  ...CommandFields.shape,
  ...InService.shape,
  timeout: Seconds.optional().describe(
    "Seconds until its whole tree is killed: 600, or never in the background.",
  ),
  background: z.boolean().optional().describe("It outlives this request, which is answered at once in JSON."),
});
const InputQuery = InService.extend({
  end: z.enum(["true", "false"]).optional().describe("Close it after."),
});
const OutputQuery = InService.extend({
  offset: z.coerce.number().int().min(0).default(0).describe("Bytes to skip, counting both streams."),
});

/** Sends a command's output as events until it ends, and kills it if the client hangs up. */
export async function sendOutput(
  running: SandboxProcess,
  send: SendEvent,
  hungUp: AbortSignal,
  encoding: "utf8" | "base64",
): Promise<Exit> {
  hungUp.addEventListener("abort", () => running.kill());
  const relay = async (name: "stdout" | "stderr") => {
    // Text waits for the rest of a split character. Each piece of base64 stands alone.
    if (encoding === "utf8") running[name].setEncoding("utf8");
    for await (const chunk of running[name]) await send(name, { data: chunk.toString(encoding) });
  };
  await Promise.all([relay("stdout"), relay("stderr")]);
  return running.exited;
}

function addBackgroundRoutes(app: App, proctor: Proctor): void {
  route(
    app,
    {
      method: "get",
      path: `${SANDBOX}/processes`,
      summary: "List a sandbox's background processes",
      request: { params: idParams, query: InService },
      responses: { 200: json("Oldest first, with the latest that have ended.", pageOf(ProcessInfo)) },
    },
    async (call) => call.json({ items: await containerOf(proctor, call).processes.list() }),
  );
  const events =
    "`started` with {id}; `stdout` and `stderr` with {data, offset}, in base64; `exit` or `error`.";
  route(
    app,
    {
      method: "get",
      path: `${PROCESS}/output`,
      summary: "Attach to a background process. Hanging up leaves it running",
      request: { params, query: OutputQuery },
      responses: {
        200: { description: "Its output so far, and then as it comes.", content: eventStream(events) },
      },
    },
    (call) => {
      const [{ offset }, id] = [parseInput(OutputQuery, call.req.query()), call.req.param("process") ?? ""];
      const process = containerOf(proctor, call).processes.find(id);
      if (!process) throw noSuchProcess(id);
      return sendEvents(call, async (send, hungUp) => {
        await send("started", { id });
        for await (const piece of process.output(offset, hungUp)) {
          hungUp.throwIfAborted();
          await send(piece.name, { data: piece.data.toString("base64"), offset: piece.offset });
        }
        await send("exit", await process.running.exited);
      });
    },
  );
}

/** Input and output travel in requests of their own, since few proxies carry both ways at once. */
export function addProcessRoutes(app: App, proctor: Proctor): void {
  const live = new Map<string, SandboxProcess>();
  const processOf = (call: Call) => {
    const [sandbox, id] = [containerOf(proctor, call), call.req.param("process") ?? ""];
    return live.get(`${idOf(call)} ${id}`) ?? sandbox.processes.find(id)?.running;
  };
  const one = { request: { params, query: InService } };
  const events = eventStream(
    "`started` with {id}; `stdout` and `stderr` with {data} in base64; `exit` or `error`.",
  );
  const { description, content } = json(
    "Its events, or for a background process its description.",
    ProcessInfo,
  );
  addBackgroundRoutes(app, proctor);

  route(
    app,
    {
      method: "post",
      path: `${SANDBOX}/processes`,
      summary: "Start a command whose input stays open. Hanging up kills it, unless it is in the background",
      request: { params: idParams },
      body: NewProcess,
      responses: { 200: { description, content: { ...events, ...content } } },
    },
    async (call, { command, service, background, ...options }) => {
      const sandbox = containerOf(proctor, call, service);
      const trace = (exit: Exit) =>
        proctor.store.trace.add(idOf(call), "command.finished", { command, service, ...exit });
      if (background) {
        const info = await sandbox.processes.start(command, options);
        sandbox.processes.find(info.id)?.running.exited.then(trace, () => {});
        return call.json(info);
      }
      const id = newId("process");
      const running = sandbox.spawn(command, { ...options, signal: call.req.raw.signal });
      const key = `${idOf(call)} ${id}`;
      live.set(key, running);
      running.stdin.on("error", () => {});
      return sendEvents(call, async (send, hungUp) => {
        await send("started", { id });
        const exit = await sendOutput(running, send, hungUp, "base64").finally(() => live.delete(key));
        trace(exit);
        await send("exit", exit);
      });
    },
  );

  route(
    app,
    {
      method: "post",
      path: `${PROCESS}/stdin`,
      summary: "Add to a command's input",
      request: { params, query: InputQuery, body: binary("The bytes.") },
      responses: done("They are on their way, or the command has ended."),
    },
    async (call) => {
      const { end } = parseInput(InputQuery, call.req.query());
      const stdin = processOf(call)?.stdin;
      for await (const chunk of stdin ? bodyOf(call) : []) {
        if (await new Promise((resolve) => stdin?.write(chunk, resolve)))
          throw new ProctorError("conflict", "The command's input is closed.");
      }
      if (end === "true") stdin?.end();
      return call.body(null, 204);
    },
  );

  route(
    app,
    {
      ...one,
      method: "post",
      path: `${PROCESS}/signal`,
      summary: "Signal a command's process group, or its terminal's foreground job",
      body: SignalRequest,
      responses: done("It is on its way, or the command has ended."),
    },
    (call, { signal }) => {
      processOf(call)?.signal(signal);
      return call.body(null, 204);
    },
  );

  route(
    app,
    {
      ...one,
      method: "post",
      path: `${PROCESS}/resize`,
      summary: "Change the size of a command's terminal",
      body: TerminalSize,
      responses: done("It is on its way, or the command has ended."),
    },
    (call, size) => {
      processOf(call)?.resize(size);
      return call.body(null, 204);
    },
  );

  route(
    app,
    {
      ...one,
      method: "delete",
      path: PROCESS,
      summary: "Kill a command's whole tree",
      responses: done("It is being killed, or has ended."),
    },
    (call) => {
      processOf(call)?.kill();
      return call.body(null, 204);
    },
  );

  route(
    app,
    {
      method: "post",
      path: `${SANDBOX}/end-processes`,
      summary: "Kill every process in a sandbox",
      request: { params: idParams, query: InService },
      body: z.strictObject({ peek: z.array(SandboxPath).max(16).default([]) }),
      responses: {
        200: json(
          "They are gone. Each small file of `peek` in base64, or null if it is missing.",
          z.record(z.string(), z.string().nullable()),
        ),
      },
    },
    async (call, { peek }) => {
      const files = Object.entries(await containerOf(proctor, call).endProcesses(peek));
      return call.json(
        Object.fromEntries(files.map(([path, bytes]) => [path, bytes?.toString("base64") ?? null])),
      );
    },
  );
}

import { z } from "zod";
import { allBytes } from "../bytes.js";
import { COMPOSE_SETTINGS } from "../compose-settings.js";
import { BuildSettings } from "../dispatch/build-context.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import type { Proctor } from "../proctor.js";
import { upTo } from "../sandbox/files.js";
import { Seconds } from "../task/fields.js";
import { type App, bodyOf, type Call, json, Pairs, recordOf, route, tarBody } from "./route.js";
import { eventStream, sendEvents, wantsEvents } from "./send-events.js";

const BuildQuery = BuildSettings.pick({ dockerfile: true, target: true })
  .extend({
    arg: Pairs.describe("NAME=VALUE for an ARG."),
    timeout: z.coerce.number().pipe(Seconds.min(1)).optional(),
  })
  .strict();

const BuiltImage = z.object({
  image: z.string().describe("Its name, which is a hash of all that it was built from."),
});
const BuiltCompose = z.object({
  main: z.string().describe("The service that became the sandbox."),
  settings: z.record(z.string(), z.unknown()).describe("A body for POST /v1/sandboxes."),
  warnings: z.array(z.string()),
});

/** A client that reads more slowly than a build prints misses the lines beyond this many. */
const WAITING_LINES = 10_000;

async function answerBuild(
  call: Call,
  build: (tar: Buffer, onLog?: (line: string) => void) => Promise<object>,
) {
  const tar = await allBytes(upTo(LIMITS.upload.bytes, bodyOf(call), "The archive"));
  if (!wantsEvents(call)) return call.json(await build(tar));
  return sendEvents(call, async (send) => {
    let [sending, waiting] = [Promise.resolve(), 0];
    const onLog = (line: string) => {
      if (waiting >= WAITING_LINES) return;
      waiting++;
      sending = sending.then(() => send("log", { line })).then(() => void waiting--);
    };
    await send("built", await build(tar, onLog).finally(() => sending));
  });
}

export function addImageRoutes(app: App, proctor: Proctor): void {
  const responsesOf = (about: string, result: z.ZodType) => {
    const { description, content } = json(about, result);
    const events = eventStream("Events `log` with {line}, and then `built` with the result, or `error`.");
    return { 200: { description, content: { ...content, ...events } } };
  };
  route(
    app,
    {
      method: "post",
      path: "/v1/images",
      summary: "Build an image from a Dockerfile",
      request: {
        query: BuildQuery,
        body: tarBody("A tar of the build context, plain or gzip."),
      },
      responses: responsesOf("The image, once it is built.", BuiltImage),
    },
    (call) => {
      const { arg, ...options } = parseInput(BuildQuery, {
        ...call.req.query(),
        arg: call.req.queries("arg"),
      });
      return answerBuild(call, (tar, onLog) =>
        proctor.buildImage(tar, { ...options, args: recordOf(arg), onLog }),
      );
    },
  );
  const project = `A tar of the project's folder. A file ${COMPOSE_SETTINGS} in it may have {text, main, env, network}.`;
  route(
    app,
    {
      method: "post",
      path: "/v1/compose",
      summary: "Build the images of a compose project, and translate it into a sandbox's settings",
      request: { body: tarBody(project) },
      responses: responsesOf("The settings, once the images are built.", BuiltCompose),
    },
    (call) => answerBuild(call, (tar, onLog) => proctor.buildCompose(tar, { onLog })),
  );
}

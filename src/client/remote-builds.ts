import { chunksOf } from "../bytes.js";
import type { BuildContext } from "../dispatch/build-context.js";
import { LIMITS } from "../limits.js";
import { eventsIn } from "./events.js";
import { type Abortable, connectionFailed, errorOf, type Transport } from "./transport.js";

/** A tar of a context. `extra` is one more file, which the server takes out before it builds. */
async function archiveOf(source: BuildContext, extra?: { path: string; text: string }) {
  if (typeof source !== "string" && !extra) return source;
  const [{ scanFolder }, { packTree }, { readArchive }, { fileOf }] = await Promise.all([
    import("../tree/scan-folder.js"),
    import("../tree/pack-tree.js"),
    import("../tree/read-archive.js"),
    import("../tree/tree.js"),
  ]);
  const tree = await (typeof source === "string"
    ? scanFolder(source, LIMITS.upload, { keepsRepositories: true })
    : readArchive(chunksOf(source), LIMITS.upload));
  return packTree([
    ...tree.filter(({ path }) => path !== extra?.path),
    ...(extra ? [fileOf(extra.path, extra.text)] : []),
  ]);
}

interface BuildRequest extends Abortable {
  query?: object;
  extra?: { path: string; text: string };
  onLog?(line: string): void;
}

/** Uploads a context to a route that builds, passes on the output, and returns the result. */
export async function requestBuild<Built>(
  transport: Transport,
  route: string,
  source: BuildContext,
  { extra, onLog, ...rest }: BuildRequest,
): Promise<Built> {
  const request = { ...rest, method: "POST", headers: { accept: "text/event-stream" } } as const;
  let built: Built | undefined;
  for await (const { event, data } of eventsIn(
    transport.stream(route, { ...request, bytes: await archiveOf(source, extra) }),
  )) {
    const said = JSON.parse(data);
    if (event === "log") onLog?.(said.line);
    if (event === "error") throw errorOf(said.error);
    if (event === "built") built = said;
  }
  if (built) return built;
  throw connectionFailed("The build's stream ended before the build did.");
}

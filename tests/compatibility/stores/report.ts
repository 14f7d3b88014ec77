import { parse } from "csv-parse/sync";

export const INTERRUPTED = "interrupted";

/** What a release said about the store that it wrote. */
export interface Report {
  /** Its answer to each GET request, by the caller's name and the path. */
  answers: Record<string, Record<string, unknown>>;
  /** The secret of each caller. They open nothing but this store. */
  tokens: Record<string, string>;
  /** Each team's notes and skills. */
  shared: Record<string, object[]>;
  /** The files of each submission, eval log, note and skill. */
  trees: Record<string, object[]>;
  /** The request that made the run `uploaded`, with its idempotency key. */
  request: { tasks: string[] };
  /** The results that it got when it resumed a copy of the interrupted run. */
  resumed: object[];
}

/** Reads a path of the HTTP API, and parses the body so that it can be compared field by field. */
export async function answerTo(url: string, token: string, path: string) {
  const response = await fetch(`${url}/v1/${path}`, { headers: { authorization: `Bearer ${token}` } });
  const [type, text] = [response.headers.get("content-type"), await response.text()];
  const linesOf = (prefix: string) =>
    text
      .split("\n")
      .filter((line) => line !== "" && line.startsWith(prefix))
      .map((line) => JSON.parse(line.slice(prefix.length)));
  if (!response.ok) return { status: response.status };
  if (type.includes("ndjson")) return { lines: linesOf("") };
  if (type.includes("event-stream")) return { events: linesOf("data: ") };
  if (type.includes("csv")) return { rows: parse(text, { columns: true, bom: true }) };
  return type.includes("json") ? JSON.parse(text) : { text };
}

/** The entries of a stored tree, with each file's content in base64. */
export const filesOf = async (store, tree: string) =>
  (await store.trees.get(tree)).map((entry) => ({ ...entry, source: entry.source?.toString("base64") }));

/** The parts of a rollout that are the same each time it is played. */
export const outcomeOf = ({ task, taskId, status, score, error, feedback, subscores, isolation, snapshot }) =>
  JSON.parse(
    JSON.stringify({
      ...{ task, taskId, status, score, error, feedback, isolation, snapshot },
      subscores: subscores?.map(({ name, value, weight }) => ({ name, value, weight })),
    }),
  );

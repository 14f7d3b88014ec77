import { z } from "zod";
import { AgentFailures } from "../dispatch/counted-scores.js";
import { parseInput } from "../explain-issue.js";
import { Format, linesOf, recordsOf } from "../export/formats.js";
import { openExport } from "../export/run-export.js";
import type { Store } from "../store/store.js";
import { type App, idOf, idParams as params, route } from "./route.js";
import { sendStream } from "./send-stream.js";

const ExportQuery = z.strictObject({
  format: Format.default("jsonl"),
  agentFailures: AgentFailures.optional(),
});
const LINES = "application/x-ndjson";
const ENDINGS = { jsonl: "jsonl", csv: "csv", atif: "atif.jsonl", tokens: "tokens.jsonl" };

export function addExportRoute(app: App, store: Store): void {
  const text = { schema: z.string() };
  route(
    app,
    {
      method: "get",
      path: "/v1/runs/{id}/export",
      summary: "Export a run's results and trajectories",
      request: { params, query: ExportQuery },
      responses: {
        200: {
          description:
            "A line or a row for each rollout that has ended. `Proctor-Unfinished` counts the others.",
          content: { [LINES]: text, "text/csv": text },
        },
      },
    },
    async (call) => {
      const { format, agentFailures } = parseInput(ExportQuery, call.req.query());
      const run = await openExport(store, idOf(call), { agentFailures });
      // A run without any token ids is refused before the response begins.
      if (format === "tokens") for await (const _ of recordsOf(run, format)) break;
      return sendStream(call, linesOf(run, format), {
        "content-type": `${format === "csv" ? "text/csv" : LINES}; charset=utf-8`,
        "content-disposition": `attachment; filename="${run.run.replace(/[^\w.-]/g, "_")}.${ENDINGS[format]}"`,
        "proctor-unfinished": String(run.unfinished),
      });
    },
  );
}

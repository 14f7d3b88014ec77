import { z } from "zod";
import { ProctorError } from "../errors.js";
import { atifDocument } from "./atif.js";
import { type Cell, csvHeader, csvLine, csvRow } from "./csv.js";
import type { RunExport } from "./run-export.js";
import { sequenceRecords } from "./sequences.js";
import { trainingRecord } from "./training.js";

export const Format = z.enum(["jsonl", "csv", "atif", "tokens"]);
export type Format = z.output<typeof Format>;

/**
 * JSON on one line for any reader. Python's `splitlines` breaks at three more characters than JSON escapes, and
 * parsers written in Rust or C++ refuse half of a surrogate pair.
 */
export function jsonLine(value: object): string {
  const line = JSON.stringify(value).replace(
    /[\u0085\u2028\u2029]/g,
    (end) => `\\u${end.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
  return `${line.includes("\\ud") ? line.replace(/(\\\\)|\\ud[89a-f]../g, (_, slash) => slash ?? "\ufffd") : line}\n`;
}

/** One for each rollout, or in the `tokens` format for each sequence. */
export async function* recordsOf(run: RunExport, format: Format): AsyncGenerator<object> {
  let hasSequences = false;
  for await (const entry of run.entries()) {
    if (format === "csv") yield csvRow(entry, run.variantKeys);
    else if (format === "tokens") {
      const records = sequenceRecords(entry, await run.trajectoryOf(entry), run.omitted);
      hasSequences ||= records.length > 0;
      yield* records;
    } else yield (format === "atif" ? atifDocument : trainingRecord)(entry, await run.trajectoryOf(entry));
  }
  if (!hasSequences && run.omitted.size > 0)
    throw new ProctorError(
      "bad_request",
      `No reply of the run ${run.run} can be exported as tokens, because ${[...run.omitted.keys()].join(", or ")}. Token ids need both --agent-option logprobs=true and a server that sends them, such as vLLM, SGLang or llama.cpp. The format jsonl needs neither.`,
    );
}

/** The text of an export, a rollout at a time. */
export async function* linesOf(run: RunExport, format: Format): AsyncGenerator<string> {
  if (format === "csv") yield csvHeader(run.variantKeys);
  for await (const record of recordsOf(run, format))
    yield format === "csv" ? csvLine(Object.values(record) as Cell[]) : jsonLine(record);
}

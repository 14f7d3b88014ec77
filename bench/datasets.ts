import { spawn } from "node:child_process";
import { once } from "node:events";
import { createWriteStream } from "node:fs";
import { mkdir, mkdtemp, readFile, rm, stat, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { table } from "../src/format.js";
import { listenOn } from "../src/http-server.js";
import { formatBytes, KiB } from "../src/limits.js";
import { packagePath } from "../src/package-root.js";
import { verdict } from "./verdict.js";

/** Each run is ended once its model has been asked this often. */
const REQUESTS = 2000;
const FOLDERS = 5000;

async function writeRows(folder: string, count: number, bytes: number): Promise<string> {
  const config = {
    task: { name: "sums", description: "What is {{question}}?" },
    rows: { file: "rows.jsonl", id: "id" },
    grader: { checks: [{ numeric_match: "{{answer}}" }] },
  };
  function* lines() {
    for (let n = 0; n < count; n++)
      yield `${JSON.stringify({ id: `row-${n}`, question: `${n} + 1`, answer: n + 1, notes: "word ".repeat(bytes / 5) })}\n`;
  }
  await mkdir(folder);
  await writeFile(join(folder, "task.yaml"), JSON.stringify(config));
  await pipeline(lines, createWriteStream(join(folder, "rows.jsonl")));
  return `${count.toLocaleString("en")} rows, ${formatBytes((await stat(join(folder, "rows.jsonl"))).size)}`;
}

async function writeFolders(root: string): Promise<string> {
  for (let n = 0; n < FOLDERS; n++) {
    const config = {
      task: { name: `sum-${n}`, description: `What is ${n} + 1?` },
      grader: { checks: [{ numeric_match: n + 1 }] },
    };
    await mkdir(join(root, String(n)), { recursive: true });
    await writeFile(join(root, String(n), "task.yaml"), JSON.stringify(config));
  }
  return `${FOLDERS.toLocaleString("en")} folders`;
}

/** Starts `proctor run` on a folder, and times its first line of progress and its first request to the model. */
async function measure(folder: string) {
  const seen = { line: 0, request: 0, requests: 0 };
  let enough = () => {};
  const reply = {
    choices: [{ message: { content: "1" }, finish_reason: "stop" }],
    usage: { prompt_tokens: 1, completion_tokens: 1 },
  };
  const model = await listenOn("127.0.0.1", 0, () => {
    seen.request ||= performance.now() - start;
    if (++seen.requests === REQUESTS) enough();
    return Response.json(reply);
  });
  const flags = [
    "--agent",
    "openai-compatible/m",
    "--base-url",
    model.url,
    "--agent-option",
    "allowedTools=[]",
  ];
  const env = { ...process.env, PROCTOR_DATA: `${folder}-data`, PROCTOR_DATABASE_URL: "" };
  const start = performance.now();
  const child = spawn(process.execPath, [packagePath("dist/cli/main.js"), "run", folder, ...flags], { env });
  child.stderr.on("data", () => {
    seen.line ||= performance.now() - start;
  });
  const ended = once(child, "exit");
  try {
    await Promise.race([
      new Promise<void>((resolve) => {
        enough = resolve;
      }),
      ended.then(() => Promise.reject(new Error("The run ended early."))),
    ]);
    const peak =
      Number(/VmHWM:\s*(\d+)/.exec(await readFile(`/proc/${child.pid}/status`, "utf8"))?.[1]) * KiB;
    return { ...seen, peak };
  } finally {
    child.kill("SIGKILL");
    await Promise.all([ended, model.close()]);
  }
}

/** How soon a large dataset starts, and whether memory grows with its file. */
export async function benchDatasets(): Promise<boolean> {
  const root = await mkdtemp(join(tmpdir(), "proctor-bench-"));
  const writers = [
    (folder: string) => writeRows(folder, 5000, 400),
    (folder: string) => writeRows(folder, 100_000, 400),
    (folder: string) => writeRows(folder, 100_000, 4000),
    writeFolders,
  ];
  try {
    const results = [];
    for (const [index, write] of writers.entries()) {
      const folder = join(root, String(index));
      results.push({ name: await write(folder), ...(await measure(folder)) });
    }
    const least = results[0]?.peak ?? 1;
    const rows = results.map(({ name, line, request, peak }) => [
      name,
      (line / 1000).toFixed(1),
      (request / 1000).toFixed(1),
      formatBytes(peak),
      (peak / least).toFixed(2),
    ]);
    console.log(table([["Dataset", "First line (s)", "First rollout (s)", "Peak memory", "Ratio"], ...rows]));
    const [, many, large, folders] = results;
    const isMet = Boolean(
      many && large && folders && many.request < 8000 && large.peak / least < 1.5 && folders.line < 1500,
    );
    return verdict(
      isMet,
      "100,000 rows start within 8 s, memory grows by less than half, and progress shows within 1.5 s",
    );
  } finally {
    await rm(root, { recursive: true, force: true });
  }
}

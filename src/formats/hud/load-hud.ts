import { open, readFile, stat } from "node:fs/promises";
import { basename, extname } from "node:path";
import type { z } from "zod";
import { contentHash } from "../../content-hash.js";
import { decodeText } from "../../decode-text.js";
import { messageOf, ProctorError } from "../../errors.js";
import { parseInput } from "../../explain-issue.js";
import { formatBytes, KiB, LIMITS, nestsTooDeep } from "../../limits.js";
import { parseConfigFile } from "../../task/config-file.js";
import type { GraderSpec, Task } from "../../task/task.js";
import type { FormatOptions } from "../format.js";
import { V4, V5 } from "./rows.js";
import type { Served } from "./served.js";
import { imageTool, mapped, serverOf } from "./servers.js";

interface Row {
  data: unknown;
  where: string;
}

interface Parts {
  description: string;
  tools: object[];
  grader: GraderSpec;
  served: Served;
}

function rowsOf(text: string, file: string): Row[] {
  const pieces = /\.jsonl$/i.test(file)
    ? text.split("\n").map((line, index) => [line, `${file}:${index + 1}`])
    : [[text, file]];
  return pieces.flatMap(([piece = "", where = ""]) => {
    try {
      const data = piece.trim() ? JSON.parse(piece) : [];
      return Array.isArray(data)
        ? data.map((each, index) => ({ data: each, where: `${where}, task ${index + 1}` }))
        : [{ data, where }];
    } catch (error) {
      throw new ProctorError("bad_task", `${where}: this is not valid JSON: ${messageOf(error)}`);
    }
  });
}

function fromV5({ env, scenario, args, validation }: z.output<typeof V5>, options: FormatOptions): Parts {
  const image = mapped(options, env.name);
  if (!image)
    throw new ProctorError(
      "bad_task",
      `Say which image the environment ${env.name} is: --image ${env.name}=IMAGE`,
    );
  return {
    description: scenario,
    tools: [{ ...imageTool(image), alias: env.name, include: env.include, exclude: env.exclude }],
    grader: { kind: "scenario", name: scenario, args },
    served: { outside: {}, solution: validation },
  };
}

function fromV4(row: z.output<typeof V4>, options: FormatOptions): Parts {
  const servers = Object.entries(row.mcp_config).map(([alias, entry]) => ({
    alias,
    server: serverOf(entry, options),
  }));
  const hasPrefixes = servers.length > 1;
  return {
    description: row.prompt,
    tools: servers.flatMap(({ alias, server }) =>
      "tool" in server ? [{ ...server.tool, alias, prefix: hasPrefixes ? alias : undefined }] : [],
    ),
    grader: {
      kind: "calls",
      setup: row.setup_tool,
      evaluate: row.evaluate_tool,
      showsSetup: row.agent_config.append_setup_output,
    },
    served: {
      outside: Object.fromEntries(
        servers.flatMap(({ alias, server }) => ("outside" in server ? [[alias, server.outside]] : [])),
      ),
      hasPrefixes,
      holdsSecrets: Boolean(options.allowEnv?.length),
      solution: row.integration_test_tool,
    },
  };
}

function taskOf(data: unknown, fallbackName: string, options: FormatOptions): Task {
  if (typeof data !== "object" || data === null || nestsTooDeep(data))
    throw new ProctorError("bad_task", `A task must be a map that nests ${LIMITS.nesting} deep at most.`);
  const row = "mcp_config" in data ? parseInput(V4, data) : parseInput(V5, data);
  const { description, tools, grader, served } =
    "mcp_config" in row ? fromV4(row, options) : fromV5(row, options);
  const name = row.slug || row.id || fallbackName;
  const given = { task: { name, description }, environment: { tools } };
  const { config, warnings } = parseConfigFile(Buffer.from(JSON.stringify(given)), "the task", options.set);
  // The servers are the task's environment, so `--set environment.memory=4g` applies to them.
  const { cpus, memory, pids, runtime, network } = config.environment;
  for (const tool of config.environment.tools) Object.assign(tool, { cpus, memory, pids, runtime, network });
  const { system_prompt: systemPrompt, allowed_tools: include, disallowed_tools: exclude } = row.agent_config;
  return {
    id: contentHash(
      JSON.stringify([data, name, config.environment.tools.map(({ image }) => image)]),
      options.set ?? [],
    ),
    ...{ name, prompt: description, config, grader, warnings, seed: [], private: [], graderSource: [] },
    served: { ...served, systemPrompt, include, exclude },
  };
}

/** Reads HUD's tasks, v5 or v4, from a file of JSON or of JSON lines. */
export async function loadHudTasks(file: string, options: FormatOptions): Promise<Task[]> {
  if ((await stat(file)).size > LIMITS.taskList)
    throw new ProctorError("bad_task", `${file} is over the limit of ${formatBytes(LIMITS.taskList)}.`);
  const rows = rowsOf(decodeText(await readFile(file), file), file);
  if (rows.length === 0) throw new ProctorError("bad_task", `${file} holds no task.`);
  return rows.map(({ data, where }, index) => {
    try {
      return taskOf(data, `${basename(file, extname(file))}-${index + 1}`, options);
    } catch (cause) {
      if (!(cause instanceof ProctorError)) throw cause;
      throw new ProctorError("bad_task", `${where}: ${cause.message.replaceAll("the task:1: ", "")}`, {
        cause,
      });
    }
  });
}

/** Tells HUD's tasks from the other JSON in a dataset, such as a registry, results or a package manifest. */
export async function startsWithHudTask(path: string): Promise<boolean> {
  const file = await open(path);
  const { buffer, bytesRead } = await file
    .read({ buffer: Buffer.alloc(256 * KiB) })
    .finally(() => file.close());
  // Dropping the NUL bytes lets the same patterns match UTF-16.
  const text = buffer.toString("latin1", 0, bytesRead).replaceAll("\0", "");
  const has = (key: string) => new RegExp(`"${key}"\\s*:`).test(text);
  return (has("mcp_config") && has("evaluate_tool")) || (has("env") && has("scenario"));
}

import type { Client } from "@modelcontextprotocol/client";
import { z } from "zod";
import { failure, failureOf, messageOf, ProctorError } from "../errors.js";
import { LIMITS, nestsTooDeep } from "../limits.js";
import { fitsAny } from "../mcp/tool-choice.js";
import { Grade, SubScore, ungraded } from "../store/records.js";
import type { Source } from "../tools/definition.js";
import type { Instance } from "../tools/instance.js";
import { type Args, textOf, textOfBlock } from "../tools/tool.js";
import type { RunningScenario } from "./local-scenario.js";

// HUD v5's protocol: a scenario is a prompt that sets up, a hidden tool that takes the answer, and a
// resource that grades when it is read. src/environment/mcp-server.ts implements the server's side.

export const SUBMIT = "_hud_submit";
const PATIENCE = { timeout: LIMITS.seconds * 1000 };

const Result = z.object({
  reward: z.number(),
  content: z.string().nullish(),
  info: z.record(z.string(), z.unknown()).nullish(),
  isError: z.boolean().nullish(),
  subscores: z.array(SubScore).nullish(),
});
const names = z.array(z.string()).catch([]);
const Filters = z.object({ exclude_tools: names, allowed_tools: names });

export type McpSource = Source & { client: Client };
export const mcpSourcesOf = ({ connections }: Instance): McpSource[] =>
  connections.filter((each): each is McpSource => Boolean(each.client));

function gradeOf(text: string): Grade {
  let data: unknown;
  try {
    data = text.length <= LIMITS.result && JSON.parse(text);
  } catch {
    // Python writes NaN without quotes, which is not valid JSON.
  }
  const { data: result } = Result.safeParse(!nestsTooDeep(data) && data);
  if (!result)
    return {
      ...ungraded(failure("bad_result", "The scenario gave no finite reward.")),
      log: text.slice(0, LIMITS.log),
    };
  const { reward, content, info, isError, subscores } = result;
  if (isError)
    return {
      ...ungraded(failure("grader_crashed", "The scenario reported an error.")),
      log: content ?? undefined,
    };
  return {
    score: reward,
    feedback: content ?? undefined,
    subscores: subscores ?? undefined,
    metadata: Object.keys(info ?? {}).length > 0 ? (info ?? {}) : undefined,
  };
}

async function find(rollout: Instance, name: string) {
  const lists = mcpSourcesOf(rollout).map(async (source) => {
    const { prompts = [] } = source.client.getServerCapabilities()?.prompts
      ? await source.client.listPrompts()
      : {};
    return prompts.filter((prompt) => prompt.name.includes(":")).map((prompt) => ({ source, prompt }));
  });
  const all = (await Promise.all(lists)).flat();
  const [found, another] = all.filter(({ prompt }) =>
    [prompt.name, prompt.name.split(":")[1]].includes(name),
  );
  if (found && !another) return found;
  const known =
    [...rollout.definition.scenarios.keys(), ...all.map(({ prompt }) => prompt.name)].join(", ") || "none";
  throw new ProctorError(
    "scenario_failed",
    `There is ${another ? "more than one" : "no"} scenario ${name}. There are: ${known}.`,
  );
}

export interface RemoteOptions {
  /** HUD from 0.5.30 on loses an answer that is JSON, unless it is wrapped. Earlier versions do not unwrap it. */
  envelope?: boolean;
  signal?: AbortSignal;
}

export async function startRemoteScenario(
  rollout: Instance,
  name: string,
  args: Args,
  options: RemoteOptions = {},
): Promise<RunningScenario> {
  const { source, prompt: listed } = await find(rollout, name);
  const { client } = source;
  const encoded = Object.entries(args).map(([key, value]) => [
    key,
    typeof value === "string" ? value : JSON.stringify(value),
  ]);
  const setUp = await client
    .getPrompt(
      { name: listed.name, arguments: Object.fromEntries(encoded) },
      { ...PATIENCE, signal: options.signal },
    )
    .catch((cause) => {
      options.signal?.throwIfAborted();
      throw (
        source.failure ??
        new ProctorError(
          "scenario_failed",
          `The scenario ${name} failed in its set-up: ${messageOf(cause)}`,
          { cause },
        )
      );
    });
  const prompt = setUp.messages.map(({ content }) => textOfBlock(content)).join("\n");
  if (!prompt.trim()) throw new ProctorError("scenario_failed", `The scenario ${name} gave no prompt.`);
  await source.refresh?.();
  const filters = Filters.parse({ ...listed._meta, ...setUp._meta });
  rollout.filters.push(
    (tool) => fitsAny(tool, filters.exclude_tools) && !fitsAny(tool, filters.allowed_tools),
  );

  const grade = async (given: string | undefined = "", signal?: AbortSignal): Promise<Grade> => {
    try {
      const answer =
        (options.envelope ?? true) && /^\s*[[{]/.test(given) ? JSON.stringify({ content: given }) : given;
      const params = { name: SUBMIT, arguments: { scenario: listed.name.split(":")[1], answer } };
      const submitted = await client.request({ method: "tools/call", params }, { ...PATIENCE, signal });
      if (submitted.isError) throw new Error(textOf(submitted));
      const [content] = (await client.readResource({ uri: listed.name }, { ...PATIENCE, signal })).contents;
      return gradeOf(content && "text" in content ? content.text : "");
    } catch (error) {
      if (source.failure?.blame === "infrastructure") return ungraded(failureOf(source.failure));
      // A Proctor environment says why it has no score.
      const { data: told } = Grade.safeParse((error as { data?: unknown }).data);
      if (told?.error) return { ...told, score: null };
      return {
        ...ungraded(failure("grader_crashed", "The scenario failed while it graded.")),
        log: messageOf(error),
      };
    }
  };
  return { prompt, grade };
}

import { setMaxListeners } from "node:events";
import { Environment } from "../environment/environment.js";
import { ProctorError } from "../errors.js";
import { MiB } from "../limits.js";
import { isChosen } from "../mcp/tool-choice.js";
import { newId } from "../new-id.js";
import { ClippedOutput } from "../sandbox/clipped-output.js";
import type { StopReason } from "../store/records.js";
import type { Usage } from "../store/usage.js";
import type { Instance } from "../tools/instance.js";
import {
  type CallOptions,
  type ContentBlock,
  forModel,
  type ToolResult,
  textOfBlock,
} from "../tools/tool.js";
import { unlessAborted } from "../unless-aborted.js";
import { Clock } from "./clock.js";
import { type AgentContext, Budget, record, secondsSince } from "./context.js";
import type { AgentCall, AgentOptions, LoopAgent } from "./conversation.js";
import { promptTooLong, stopReasonOf } from "./endings.js";

export interface LoopInput {
  prompt: string;
  systemPrompt?: string;
  tools?: Instance;
  context: AgentContext;
  /** Seconds, unless the agent has its own limit. */
  timeout?: number;
  signal?: AbortSignal;
}

export interface Ending {
  answer: string;
  stopped?: StopReason;
  usage: Usage;
}

/** What a tool that is an agent gets of its caller. */
export interface Caller extends AgentContext {
  callId: string;
}

/** Providers take no larger image. */
const IMAGE_BYTES = 5 * MiB;
const isShown = (block: ContentBlock): block is Extract<ContentBlock, { type: "image" }> =>
  block.type === "image" &&
  /^image\/(png|jpeg|gif|webp)$/.test(block.mimeType) &&
  block.data.length <= IMAGE_BYTES;

/** One text, with its middle left out if it is long, and then the images. */
function clipped(result: ToolResult, bytes: number): ToolResult {
  const { content } = forModel(result);
  const images = content.filter(isShown).slice(0, 16);
  const rest = content.filter((block) => !(images as ContentBlock[]).includes(block));
  const kept = new ClippedOutput(bytes);
  kept.add(Buffer.from(rest.map(textOfBlock).join("\n")));
  return {
    ...result,
    content: [
      { type: "text", text: kept.text() || (images.length > 0 ? "[image]" : "[no output]") },
      ...images,
    ],
  };
}

async function toolsFor(
  { tools: extra = [], allowedTools, disallowedTools }: AgentOptions,
  given: Instance | undefined,
  signal?: AbortSignal,
): Promise<Instance> {
  const env = new Environment("agent");
  const { connectors } = env.definition;
  if (given) connectors.push({ open: async () => given.asSource() });
  if (extra instanceof Environment)
    connectors.push({
      open: () =>
        extra
          .task()
          .start({ signal })
          .then((own) => Object.assign(own.asSource(), { close: () => own.close() })),
    });
  else
    for (const { name, description, inputSchema } of extra)
      env.tool(name, { description, input: inputSchema });
  const tools = await env.task().start({ signal });
  tools.filters.push((name) => !isChosen(name, { include: allowedTools, exclude: disallowedTools }));
  return tools;
}

async function answerCalls(
  { options, errorPrefix }: LoopAgent,
  tools: Instance,
  calls: AgentCall[],
  context: AgentContext,
  signal: AbortSignal,
): Promise<ToolResult[]> {
  const answer = async ({ id, name, arguments: given }: AgentCall) => {
    const start = performance.now();
    const caller: Caller = { ...context, callId: id };
    const result = clipped(
      await tools.dispatch({ id, name, given }, "agent", { signal, caller, onSuspend: context.onSuspend }),
      options.maxToolOutput ?? 100_000,
    );
    const images = result.content.filter(isShown).map(({ mimeType, data }) => ({ mimeType, data }));
    const text = textOfBlock(result.content[0] as ContentBlock);
    record(context, {
      role: "tool",
      callId: id,
      name,
      text,
      ...(result.isError && errorPrefix && { sent: errorPrefix + text }),
      isError: Boolean(result.isError),
      seconds: secondsSince(start),
      ...(images.length > 0 && { images }),
    });
    return result;
  };
  const results: Promise<ToolResult>[] = [];
  for (const call of calls) {
    results.push(answer(call));
    if (options.parallel === false) await results.at(-1);
  }
  return Promise.all(results);
}

/** Asks the model and runs its calls, until it is done or a budget ends. `state.answer` is its latest text. */
async function converse(
  agent: LoopAgent,
  tools: Instance,
  input: LoopInput & { signal: AbortSignal },
  state: { answer: string },
): Promise<StopReason | undefined> {
  const { options, model } = agent;
  const { context, signal } = input;
  const system = [options.systemPrompt, input.systemPrompt].filter(Boolean).join("\n\n");
  if (system) record(context, { role: "system", text: system });
  const messages = [...(await agent.getSystemMessages(system))];
  const tell = async (text: string) => {
    record(context, { role: "user", text });
    messages.push(...(await agent.formatBlocks([{ type: "text", text }])));
  };
  await tell(input.prompt);

  let offered = "";
  for (let step = 0; step < (options.maxSteps ?? 50); step++) {
    if (context.budget.isSpent) return "token_limit";
    const [listed, start] = [tools.listTools(), performance.now()];
    if (offered !== JSON.stringify(listed))
      context.emit("agent.tools", { span: context.span, tools: listed });
    offered = JSON.stringify(listed);
    const {
      content,
      toolCalls = [],
      messages: own = [],
      isFull,
      refusal,
      ...about
    } = await unlessAborted(agent.getResponse(messages, { tools: listed, signal, context }), signal);
    if (isFull && step === 0) throw promptTooLong(refusal);
    if (refusal && step === 0)
      throw new ProctorError("model_refused", `The provider refused the task's prompt: ${refusal}`);
    if (isFull || refusal) return isFull ? "context_limit" : "refusal";
    const calls = toolCalls.map((call) => ({ ...call, id: call.id || newId("call") }));
    const written = calls.map((call) => ({
      ...call,
      arguments: typeof call.arguments === "string" ? call.arguments : JSON.stringify(call.arguments ?? {}),
    }));
    record(context, {
      ...about,
      role: "assistant",
      model,
      text: content,
      toolCalls: written,
      seconds: secondsSince(start),
    });
    context.budget.spend(about.usage);
    messages.push(...own);
    state.answer = content || state.answer;
    if (calls.length > 0) {
      messages.push(
        ...(await agent.formatToolResults(calls, await answerCalls(agent, tools, calls, context, signal))),
      );
      continue;
    }
    if (about.rawFinishReason === "MALFORMED_FUNCTION_CALL") {
      await tell("Your tool call was malformed, so it was not run.");
      continue;
    }
    const { decision, usage } = (await options.responseAgent?.decide(content, signal, context)) ?? {};
    context.budget.spend(usage);
    if (decision !== "CONTINUE") return stopReasonOf(about);
    await tell("Continue.");
  }
  return "step_limit";
}

/** An agent that runs out of steps, tokens or time ends with its reason. Cancellation and failures throw. */
export async function runLoop(agent: LoopAgent, input: LoopInput): Promise<Ending> {
  const { maxTokens, maxDepth = 3, timeout = input.timeout, inputTimeout = 600 } = agent.options;
  const stop = new AbortController();
  // Each of a reply's tool calls listens to it.
  setMaxListeners(0, stop.signal);
  const cancel = () => stop.abort();
  input.signal?.throwIfAborted();
  input.signal?.addEventListener("abort", cancel);
  using clock = new Clock(timeout, cancel, input.context.clock);
  let waiting = 0;
  const noInput = () =>
    new ProctorError("input_timeout", "No result came in time for a call that was waiting for one.");
  const { onSuspend: ask } = input.context;
  const onSuspend: CallOptions["onSuspend"] =
    ask &&
    (async (call, reason) => {
      const deadline = AbortSignal.timeout(Math.ceil(inputTimeout * 1000));
      waiting++;
      const result = await unlessAborted(Promise.resolve(ask(call, reason)), deadline).catch((error) =>
        Promise.reject(deadline.aborted ? noInput() : error),
      );
      waiting--;
      return result;
    });
  const context = {
    ...input.context,
    budget: new Budget(maxTokens, input.context.budget),
    room: Math.min(maxDepth, input.context.room),
    onSuspend,
    clock,
  };
  const state = { answer: "" };
  try {
    await using tools = await toolsFor(agent.options, input.tools, stop.signal);
    const stopped = await unlessAborted(
      converse(agent, tools, { ...input, context, signal: stop.signal }, state),
      stop.signal,
    );
    return { ...state, stopped, usage: context.budget.usage };
  } catch (error) {
    input.signal?.throwIfAborted();
    if (!stop.signal.aborted) throw error;
    // The time went on a wait that was not the agent's doing.
    if (waiting > 0) throw noInput();
    return { ...state, stopped: "time_limit", usage: context.budget.usage };
  } finally {
    input.signal?.removeEventListener("abort", cancel);
    // Calls that run beside one which failed end too.
    stop.abort();
  }
}

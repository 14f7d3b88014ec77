import assert from "node:assert/strict";
import { json } from "node:stream/consumers";
import { vi } from "vitest";
import { webServer } from "./web-server.js";

export const KEY = "key-of-the-control-plane";

/** A reply: text, calls as `[name, arguments]`, both or neither. */
export interface Turn {
  text?: string;
  calls?: [string, object | string][];
}

/** A response that is sent as it is. A list is sent as a stream of events. */
export interface Raw {
  status?: number;
  headers?: Record<string, string>;
  raw: object | string;
}

export const sse = (events) =>
  events
    .map((event) => `${event.type ? `event: ${event.type}\n` : ""}data: ${JSON.stringify(event)}\n\n`)
    .join("");

/** A chat completion with the given message and other fields of its choice. */
export const completion = (message: object, choice: object = {}, rest: object = {}): Raw => ({
  raw: {
    choices: [
      {
        index: 0,
        message: { role: "assistant", content: null, ...message },
        finish_reason: "stop",
        ...choice,
      },
    ],
    usage: { prompt_tokens: 10, completion_tokens: 5 },
    ...rest,
  },
});

const written = (args) => (typeof args === "string" ? args : JSON.stringify(args));
const halves = (text: string) => [text.slice(0, text.length / 2), text.slice(text.length / 2)];
const parts = (messages) =>
  messages.flatMap(({ content, parts }) => (Array.isArray(content ?? parts) ? (content ?? parts) : []));
const LOGPROB = { token: "t", logprob: -0.5, top_logprobs: [] };

/** For each API: its key's header, the calls, results and tools' schemas in a request, and a reply whole and as events. */
const APIS = {
  "/v1/messages": {
    key: (headers) => headers["anthropic-version"] && headers["x-api-key"],
    read: ({ messages, tools = [], max_tokens }) => {
      assert(
        max_tokens > 0 &&
          messages.every(({ content }) => content.length > 0) &&
          parts(messages).every(({ text }) => text !== ""),
      );
      const of = (kind, id) => parts(messages).flatMap((part) => (part.type === kind ? [part[id]] : []));
      return [
        of("tool_use", "id"),
        of("tool_result", "tool_use_id"),
        tools.map(({ input_schema }) => input_schema),
      ];
    },
    reply(text, calls) {
      const usage = { input_tokens: 10, output_tokens: 5 };
      const blocks = [
        ...(text ? [{ type: "text", text }] : []),
        ...calls.map(({ id, name, args }) => ({ type: "tool_use", id, name, input: args })),
      ];
      const message = {
        type: "message",
        role: "assistant",
        model: "m",
        id: `msg_${Math.random()}`,
        content: blocks,
        stop_reason: calls.length > 0 ? "tool_use" : "end_turn",
        usage,
      };
      const events = blocks.flatMap((block, index) => [
        {
          type: "content_block_start",
          index,
          content_block: block.text ? { ...block, text: "" } : { ...block, input: {} },
        },
        ...halves(block.text ?? written(block.input)).map((half) => ({
          type: "content_block_delta",
          index,
          delta: block.text
            ? { type: "text_delta", text: half }
            : { type: "input_json_delta", partial_json: half },
        })),
        { type: "content_block_stop", index },
      ]);
      const start = { type: "message_start", message: { ...message, content: [], stop_reason: null } };
      return [
        message,
        [
          start,
          ...events,
          { type: "message_delta", delta: { stop_reason: message.stop_reason }, usage },
          { type: "message_stop" },
        ],
      ];
    },
  },
  "/responses": {
    key: (headers) => headers.authorization?.slice(7),
    read: ({ input, tools = [] }) => {
      assert(input.every(({ type }) => type !== "item_reference"));
      const of = (kind) => input.flatMap(({ type, call_id }) => (type === kind ? [call_id] : []));
      return [
        of("function_call"),
        of("function_call_output"),
        tools.filter(({ type }) => type === "function").map(({ parameters }) => parameters),
      ];
    },
    reply(text, calls) {
      const output = [
        ...(text
          ? [
              {
                type: "message",
                role: "assistant",
                id: "m",
                content: [{ type: "output_text", text, annotations: [] }],
              },
            ]
          : []),
        ...calls.map(({ id, name, args }) => ({
          type: "function_call",
          id: `f${id}`,
          call_id: id,
          name,
          arguments: written(args),
          status: "completed",
        })),
      ];
      const response = {
        id: "r",
        created_at: 1,
        model: "m",
        output,
        usage: { input_tokens: 10, output_tokens: 5, total_tokens: 15 },
      };
      const events = output.flatMap((item, output_index) => [
        {
          type: "response.output_item.added",
          output_index,
          item: { ...item, ...(item.content && { content: [] }) },
        },
        ...(item.content ? halves(text) : []).map((delta) => ({
          type: "response.output_text.delta",
          item_id: "m",
          output_index,
          delta,
        })),
        { type: "response.output_item.done", output_index, item },
      ]);
      return [
        response,
        [{ type: "response.created", response }, ...events, { type: "response.completed", response }],
      ];
    },
  },
  "/chat/completions": {
    key: (headers) => headers.authorization?.slice(7),
    read: ({ messages, tools = [] }) => [
      messages.flatMap(({ tool_calls = [] }) =>
        tool_calls.map((call) => JSON.parse(call.function.arguments) && call.id),
      ),
      messages.flatMap(({ tool_call_id }) => tool_call_id ?? []),
      tools.map((tool) => tool.function.parameters),
    ],
    reply(text, calls, body) {
      const tool_calls = calls.map(({ id, name, args }, index) => ({
        index,
        id,
        type: "function",
        function: { name, arguments: written(args) },
      }));
      const message = { role: "assistant", content: text, tool_calls };
      const choice = {
        index: 0,
        finish_reason: calls.length > 0 ? "tool_calls" : "stop",
        ...(body.logprobs && { logprobs: { content: Array(5).fill(LOGPROB) } }),
        ...(body.return_token_ids && { token_ids: [7, 7, 7, 7, 7] }),
      };
      const rest = {
        usage: { prompt_tokens: 10, completion_tokens: 5 },
        ...(body.return_token_ids && { prompt_token_ids: [1, 2] }),
      };
      const last = { choices: [{ ...choice, delta: {} }], ...(body.stream_options?.include_usage && rest) };
      return [
        { choices: [{ ...choice, message }], ...rest },
        [{ choices: [{ index: 0, delta: message }] }, last],
      ];
    },
  },
  enerateContent: {
    key: (headers) => headers["x-goog-api-key"],
    read: ({ contents, tools = [] }) => {
      assert(contents.every(({ parts }) => parts.length > 0));
      const of = (kind) => parts(contents).flatMap((part) => part[kind]?.name ?? []);
      assert(parts(contents).every((part) => !part.functionCall || part.thoughtSignature === "signed"));
      return [
        of("functionCall"),
        of("functionResponse"),
        tools
          .flatMap((tool) => tool.functionDeclarations)
          .flatMap((each) => each.parametersJsonSchema ?? each.parameters ?? []),
      ];
    },
    reply(text, calls) {
      const content = {
        role: "model",
        parts: [
          ...(text ? [{ text }] : []),
          ...calls.map(({ name, args }) => ({ functionCall: { name, args }, thoughtSignature: "signed" })),
        ],
      };
      const whole = (content) => ({
        candidates: [{ content, finishReason: "STOP" }],
        usageMetadata: { promptTokenCount: 10, candidatesTokenCount: 5 },
      });
      return [whole(content), [{ candidates: [{ content }] }, whole({ parts: [] })]];
    },
  },
};

/**
 * Every provider on loopback. It refuses a wrong key, a tool without a schema, and a call without its result.
 * `script` gets each request, with the number of calls made so far, and gives a turn, a status, or a way to fail.
 */
export async function providerServer() {
  const provider = {
    requests: [],
    script: (
      _request,
    ): Turn | Raw | number | "cut" | "reset" | "hang" | { error: string } | Promise<Turn> => ({
      text: "Done.",
    }),
    url: "",
  };
  const { url } = await webServer(async (request, response) => {
    const fail = (status: number, message: string) =>
      response
        .writeHead(status, {
          "content-type": "application/json",
          "retry-after": status === 429 ? "0.05" : "0",
        })
        .end(
          JSON.stringify({ type: "error", error: { type: "error", code: status, status: "ERROR", message } }),
        );
    try {
      const body = await json(request);
      const [, api] = Object.entries(APIS).find(([end]) => request.url.split("?")[0].endsWith(end));
      if (api.key(request.headers) !== KEY) return fail(401, `Wrong key ${api.key(request.headers)}.`);
      const [made, answered, schemas] = api.read(body);
      assert.deepEqual(made, answered);
      assert(schemas.every(({ type }) => type === "object"));
      const seen = {
        headers: request.headers,
        path: request.url,
        body,
        text: JSON.stringify(body),
        made: made.length,
      };
      provider.requests.push(seen);
      const turn = await provider.script(seen);
      if (turn === "hang") return;
      if (turn === "reset") return request.socket.destroy();
      if (turn.raw) {
        const { status = 200, headers, raw } = turn;
        response.writeHead(status, {
          "content-type": Array.isArray(raw) ? "text/event-stream" : "application/json",
          ...headers,
        });
        return response.end(Array.isArray(raw) ? sse(raw) : written(raw));
      }
      if (typeof turn === "number" || turn.error)
        return fail(turn.error ? 400 : turn, turn.error ?? `No, ${KEY}.`);
      const calls = (turn.calls ?? []).map(([name, args], index) => ({
        id: `call_${made.length + index}`,
        name,
        args,
      }));
      const [whole, events] = api.reply(turn === "cut" ? "Half a thou" : (turn.text ?? ""), calls, body);
      const isStream = body.stream || request.url.includes("alt=sse");
      response.writeHead(200, { "content-type": isStream ? "text/event-stream" : "application/json" });
      if (turn === "cut")
        return response.end(
          isStream
            ? sse(events.slice(0, Math.min(3, events.length - 1)))
            : JSON.stringify(whole).slice(0, 30),
        );
      response.end(isStream ? sse(events) : JSON.stringify(whole));
    } catch (error) {
      fail(400, `Malformed: ${error.message}`);
    }
  });
  provider.url = url;
  for (const name of ["ANTHROPIC", "OPENAI", "GOOGLE_GENERATIVE_AI"]) {
    vi.stubEnv(`${name}_BASE_URL`, url);
    vi.stubEnv(`${name}_API_KEY`, KEY);
  }
  /** From now on, these in order, and the last for ever. */
  const play = (...turns: ReturnType<typeof provider.script>[]) => {
    provider.requests.length = 0;
    provider.script = () => (turns.length > 1 ? turns.shift() : turns[0]);
  };
  return Object.assign(provider, { play });
}

export const bash = (command: string): Turn => ({ calls: [["bash", { command }]] });

import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { afterAll, vi } from "vitest";

export const KEY = "key-of-the-control-plane";

/** Each provider's reply around a text, by the end of the path that it is asked on. */
const SHAPES = {
  "/v1/messages": (text) => ({
    ...{ type: "message", id: "m", content: [{ type: "text", text }], stop_reason: "end_turn" },
    usage: { input_tokens: 1, output_tokens: 1 },
  }),
  "/responses": (text) => ({
    created_at: 1,
    output: [
      {
        type: "message",
        role: "assistant",
        id: "m",
        content: [{ type: "output_text", text, annotations: [] }],
      },
    ],
    usage: { input_tokens: 1, output_tokens: 1 },
  }),
  "/chat/completions": (text) => ({ choices: [{ index: 0, message: { role: "assistant", content: text } }] }),
  ":generateContent": (text) => ({ candidates: [{ content: { parts: [{ text }] }, finishReason: "STOP" }] }),
};

const stringsIn = (value) =>
  typeof value === "string" ? [value] : Object.values(value ?? {}).flatMap(stringsIn);

export const verdict = (isMet: boolean) =>
  JSON.stringify({ reason: "Because.", verdict: isMet ? "MET" : "UNMET" });

/** Every provider, on loopback. `reply` gets all the text of a request, and gives a text or an HTTP status. */
export async function scriptedModel() {
  const model = { reply: (_: string): string | number => verdict(true), requests: [] };
  const server = createServer(async (request, response) => {
    const text = stringsIn(await json(request)).join("\n");
    model.requests.push({ path: request.url, headers: request.headers, text });
    const reply = model.reply(text);
    const [, shape] = Object.entries(SHAPES).find(([end]) => request.url.endsWith(end));
    response.writeHead(typeof reply === "number" ? reply : 200, { "retry-after-ms": "1" });
    const error = { type: "error", error: { type: "refused", message: `No, ${KEY}.` } };
    response.end(JSON.stringify(typeof reply === "number" ? error : shape(reply)));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  afterAll(() => void server.close());
  for (const provider of ["ANTHROPIC", "OPENAI", "GOOGLE_GENERATIVE_AI"]) {
    vi.stubEnv(`${provider}_BASE_URL`, `http://127.0.0.1:${server.address().port}`);
    vi.stubEnv(`${provider}_API_KEY`, KEY);
  }
  return model;
}

import { setTimeout as sleep } from "node:timers/promises";
import { listenOn } from "../src/http-server.js";

export interface Faults {
  /** Requests that it answers in each second. */
  rate: number;
  /** After how many replies it stops listening, and for how many seconds. */
  outage: { after: number; seconds: number };
}

interface Chat {
  messages: { role: string; content: string }[];
}

/** A model that writes the number in its prompt to a file and then says that it is done, so each task has its own score. */
function replyTo({ messages }: Chat): object {
  const command = `echo ${/\d+/.exec(messages[0]?.content ?? "")?.[0]} > value.txt`;
  const call = {
    id: "c",
    type: "function",
    function: { name: "bash", arguments: JSON.stringify({ command }) },
  };
  const isDone = messages.some(({ role }) => role === "tool");
  const choice = {
    message: isDone ? { content: "Done." } : { tool_calls: [call] },
    finish_reason: isDone ? "stop" : "tool_calls",
  };
  return { choices: [choice], usage: { prompt_tokens: 10, completion_tokens: 5 } };
}

/** A scripted provider on loopback. It counts its replies and its refusals. */
export async function faultyProvider(faults?: Faults) {
  const counts = { replies: 0, limited: 0, outages: 0 };
  let window = { second: 0, used: 0 };
  const restart = async (seconds: number) => {
    counts.outages++;
    // The replies that have been counted are sent first.
    await sleep(50);
    await server.close();
    await sleep(seconds * 1000);
    server = await listenOn("127.0.0.1", Number(new URL(server.url).port), answer);
    restarting = undefined;
  };
  let restarting: Promise<void> | undefined;
  const answer = async (request: Request): Promise<Response> => {
    const chat = (await request.json()) as Chat;
    if (restarting) return Response.json({ error: { message: "Shutting down." } }, { status: 503 });
    const second = Math.floor(Date.now() / 1000);
    if (window.second !== second) window = { second, used: 0 };
    if (faults && ++window.used > faults.rate) {
      counts.limited++;
      return Response.json(
        { error: { message: "Rate limit reached." } },
        { status: 429, headers: { "retry-after": "1" } },
      );
    }
    if (++counts.replies === faults?.outage.after) restarting = restart(faults.outage.seconds);
    return Response.json(replyTo(chat));
  };
  let server = await listenOn("127.0.0.1", 0, answer);
  return { url: server.url, counts, [Symbol.asyncDispose]: () => server.close() };
}

import type { JSONRPCMessage, RequestId, Transport } from "@modelcontextprotocol/client";

/** Passes every message between a client's transport and a server's. When either closes, so does the other. */
export async function relay(client: Transport, server: Transport): Promise<void> {
  /** The client's open requests, with their progress tokens. */
  const open = new Map<RequestId, unknown>();
  // Over HTTP a message travels on the stream of some request, as the client need not have opened another.
  const streamFor = (message: JSONRPCMessage) => {
    const token = "method" in message ? message.params?.progressToken : undefined;
    return [...open].findLast(([, its]) => token === undefined || its === token)?.[0];
  };
  client.onmessage = (message) => {
    if ("method" in message && "id" in message) open.set(message.id, message.params?._meta?.progressToken);
    else if ("method" in message && message.method === "notifications/cancelled")
      open.delete(message.params?.requestId as RequestId);
    server.send(message).catch(() => {});
  };
  server.onmessage = (message) => {
    if (!("method" in message)) open.delete(message.id as RequestId);
    const relatedRequestId = "method" in message ? streamFor(message) : undefined;
    // A client that has hung up misses it.
    client.send(message, { relatedRequestId }).catch(() => {});
  };
  for (const [one, other] of [
    [client, server],
    [server, client],
  ] as const) {
    const earlier = one.onclose;
    one.onclose = () => {
      one.onclose = undefined;
      earlier?.();
      void other.close();
    };
  }
  await Promise.all([server.start(), client.start()]);
}

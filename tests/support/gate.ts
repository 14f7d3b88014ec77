import { once } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import { onTestFinished } from "vitest";

/**
 * Holds agents in the middle of their rollouts, so that one test can act without racing them.
 * Give the task `network`, and start the agent's command with `wait`.
 */
export async function closedGate() {
  const held = new Set<ServerResponse>();
  let passes = 0;
  const server = createServer((_, response) => {
    if (passes-- > 0) return void response.end();
    held.add(response.on("close", () => held.delete(response)));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });

  const host = `127.0.0.1:${server.address().port}`;
  /** Lets the agents that are waiting now go on. Later ones wait again. */
  const release = () => {
    for (const response of held) response.end();
    held.clear();
  };
  return {
    network: { allow: [host] },
    wait: `curl -fsS http://${host}`,
    /** How many agents are waiting. */
    waiting: () => held.size,
    release,
    /** Also lets `count` later agents through, or all of them. */
    open(count = Number.POSITIVE_INFINITY) {
      passes = count;
      release();
    },
  };
}

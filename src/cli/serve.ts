import { once } from "node:events";
import { serve as listen, type ServeOptions } from "../api/serve.js";
import { engineUnlessFleet, withProctor } from "./control-plane.js";
import type { CommonOptions } from "./load-tasks.js";
import { print } from "./output.js";

/** Seconds that a request waits for a lost database before it is answered with 503. */
const PATIENCE = 15;

export function serve({
  port,
  host,
  json,
  exitWithStdin,
}: ServeOptions & CommonOptions & { exitWithStdin?: boolean }): Promise<void> {
  return withProctor(
    async (proctor, signal) => {
      await using server = await listen(proctor, { port, host });
      const { url, tokenSource } = server;
      print(
        json ? JSON.stringify({ url, tokenSource }) : `Listening on ${url}. The token is in ${tokenSource}.`,
      );
      const orphaned = exitWithStdin ? [once(process.stdin.resume(), "end")] : [];
      if (!signal.aborted) await Promise.race([once(signal, "abort"), ...orphaned]);
      if (exitWithStdin) process.stdin.destroy();
    },
    { ...engineUnlessFleet(), patience: PATIENCE },
  );
}

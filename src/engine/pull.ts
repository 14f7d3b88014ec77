import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import type Docker from "dockerode";
import { backOffMs } from "../back-off.js";
import { messageOf, ProctorError } from "../errors.js";
import type { Host } from "./host.js";
import type { Log } from "./host-program.js";
import { registryOf } from "./image-name.js";
import { followProgress } from "./progress.js";
import { loginFor } from "./registry-login.js";

const TRIES = 5;
/** A pull that reports nothing for this long is given up, and tried again. */
const SILENCE_MS = 300_000;

// Engines report a registry's answer only as text, and each has its own words.
const TRANSIENT =
  /too ?many ?requests|\b(408|429|50[0234])\b|time(d )?out|deadline exceeded|connection reset|\bEOF\b|unavailable/i;
const NO_PLATFORM =
  /no match(ing manifest| for platform)|no image found in|does not (match|provide) the spec/i;
const REFUSED =
  /not found|unknown|denied|unauthorized|auth(entication|orization)? (credentials|required)|forbidden|invalid (reference|username)/i;

/** The words of a problem, without the names, addresses and digests, which can hold any word or number. */
const wordsOf = (problem: string) => problem.replace(/\S*[/.:@]\w\S*/g, "");

/** Returns what went wrong, if anything did. */
async function tryPull(docker: Docker, name: string, options: object, log: Log): Promise<string | undefined> {
  const silence = new AbortController();
  const timer = setTimeout(() => silence.abort(), SILENCE_MS);
  try {
    const stream = (await docker.pull(name, { ...options, abortSignal: silence.signal })) as Readable;
    const following = followProgress(stream, log);
    stream.on("data", () => timer.refresh());
    return (await following)?.error;
  } catch (error) {
    if (silence.signal.aborted) return `it timed out after ${SILENCE_MS / 1000} s without progress`;
    return messageOf(error)
      .replace(/^\(HTTP code \d+\) .*? - /, "")
      .trim();
  } finally {
    clearTimeout(timer);
  }
}

/** Pulls an image with the user's login. It retries after a rate limit, a timeout or a fault of the registry. */
export async function pull(docker: Docker, host: Host, name: string, platform: string | undefined, log: Log) {
  // A digest overrides a tag, and without either the engine would pull every tag.
  const reference = /[:@][^/]*$/.test(name) ? name.replace(/:[^/]*(?=@)/, "") : `${name}:latest`;
  for (let tries = 1; ; tries++) {
    const authconfig = await loginFor(host, name, log);
    const problem = await tryPull(docker, reference, { authconfig, platform }, log);
    if (problem === undefined) return;
    const words = wordsOf(problem);
    const isTransient = TRANSIENT.test(words);
    if (isTransient && tries < TRIES) {
      const wait = backOffMs(tries, { firstMs: 1000 });
      log(`Could not pull ${name}: ${problem}. Trying again in ${Math.round(wait / 1000)} s.`);
      await sleep(wait);
      continue;
    }
    const login = `\`docker login ${registryOf(name)}\``;
    const advice = NO_PLATFORM.test(words)
      ? "Set environment.platform to a platform that the image has, such as linux/amd64."
      : !isTransient &&
        REFUSED.test(words) &&
        (authconfig
          ? `Check the name, and the login that ${login} saved.`
          : `If it is private, run ${login}.`);
    throw new ProctorError(
      "image_missing",
      `Could not pull ${name}: ${problem}${advice ? `\n${advice}` : ""}`,
      {
        blame: advice ? "task" : "infrastructure",
      },
    );
  }
}

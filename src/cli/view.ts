import { spawn } from "node:child_process";
import { once } from "node:events";
import { ErrorBody } from "../api/error-response.js";
import { serve } from "../api/serve.js";
import { SignInCode } from "../api/viewer-routes.js";
import { messageOf, ProctorError } from "../errors.js";
import { withProctor } from "./control-plane.js";
import { note, print } from "./output.js";
import { tokenFor } from "./sandboxes.js";
import { withStore } from "./stored.js";

interface ViewOptions {
  url?: string;
  port?: number;
  open: boolean;
  json?: boolean;
}

const ANSWER_MS = 15_000;
const OPENERS: Partial<Record<NodeJS.Platform, string>> = { darwin: "open", win32: "explorer" };

/** The page's address, with the slash that its relative links need. */
function pageOf(url: string): URL {
  const page = URL.canParse(url) ? new URL(url) : undefined;
  if (!page || !/^https?:$/.test(page.protocol) || page.username || page.password)
    throw new ProctorError("bad_request", "--url must be a server's address, such as http://127.0.0.1:7100.");
  return new URL(`${page.origin}${page.pathname.replace(/\/?$/, "/")}`);
}

async function askForCode(page: URL, token: string) {
  const response = await fetch(new URL("v1/viewer/codes", page), {
    method: "POST",
    headers: { authorization: `Bearer ${token}` },
    redirect: "error",
    signal: AbortSignal.timeout(ANSWER_MS),
  }).catch((error) => {
    const why = messageOf(error.cause ?? error);
    throw new ProctorError(
      "not_found",
      `${page} does not answer (${why}). Is \`proctor serve\` running there?`,
    );
  });
  if (response.status === 401)
    throw new ProctorError("unauthorized", `${page} refused the token. Set PROCTOR_TOKEN to one of its own.`);
  const body = await response.json().catch(() => undefined);
  const given = SignInCode.safeParse(body).data;
  if (given) return given;
  const why = ErrorBody.safeParse(body).data?.error.message ?? "It does not seem to be Proctor.";
  throw new ProctorError("bad_request", `${page} gave no sign-in code. ${why}`);
}

function openBrowser(link: string): void {
  const program = process.env.BROWSER || (OPENERS[process.platform] ?? "xdg-open");
  const failed = () => note(`${program} opened no browser. Open the link yourself.`);
  spawn(program, [link], {
    stdio: "ignore",
    detached: true,
    env: { ...process.env, PROCTOR_TOKEN: undefined },
  })
    .on("error", failed)
    .on("exit", (status) => status && failed())
    .unref();
}

/** Prints a link that holds a one-time code in place of the token, and opens it. */
async function offer(page: URL, token: string | undefined, run: string | undefined, options: ViewOptions) {
  const signIn = token ? await askForCode(page, token) : undefined;
  const place = run === undefined ? "runs" : `runs/${encodeURIComponent(run)}`;
  const url = `${page}#/${place}`;
  const link = signIn ? `${url}?code=${encodeURIComponent(signIn.code)}` : url;
  print(options.json ? JSON.stringify({ url, link }) : link);
  note(
    signIn
      ? `The link signs one browser in, within ${signIn.seconds} seconds.`
      : "PROCTOR_TOKEN is not set, so the page will ask for a token.",
  );
  if (options.open) openBrowser(link);
}

export async function view(run: string | undefined, options: ViewOptions): Promise<void> {
  if (options.url !== undefined) {
    if (options.port !== undefined)
      throw new ProctorError(
        "bad_request",
        "--port is for serving this folder's store. Put the port in --url.",
      );
    const page = pageOf(options.url);
    return offer(page, tokenFor(page), run, options);
  }

  // A wrong folder or a misspelt run is better told here than by an empty page.
  await withStore(async ({ runs }) => void (run !== undefined && (await runs.find(run))));
  await withProctor(
    async (proctor, signal) => {
      await using server = await serve(proctor, { port: options.port ?? 0, adopt: false });
      await offer(pageOf(server.url), server.token, run, options);
      note(
        `After that the page asks for the token, which is in ${server.tokenSource}. Ctrl-C stops serving.`,
      );
      if (!signal.aborted) await once(signal, "abort");
    },
    { engine: false },
  );
}

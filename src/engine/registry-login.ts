import { execFile } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { decodeText } from "../decode-text.js";
import { codeOf } from "../errors.js";
import { dockerConfigFolder } from "./address.js";
import type { Host } from "./host.js";
import type { Log } from "./host-program.js";
import { DOCKER_HUB, registryOf } from "./image-name.js";

/** What the engine's API takes. It goes to the engine with a pull, and nowhere else. */
export interface RegistryLogin {
  serveraddress: string;
  username?: string;
  password?: string;
  identitytoken?: string;
  registrytoken?: string;
}

/** The key under which `docker login` files Docker Hub. */
const HUB_KEY = "https://index.docker.io/v1/";
const HELPER_TIMEOUT_MS = 60_000;

const secret = z.string().optional();
const Entry = z.object({
  auth: secret,
  username: secret,
  password: secret,
  identitytoken: secret,
  registrytoken: secret,
});
const Config = z.object({
  auths: z.record(z.string(), Entry).nullish(),
  credHelpers: z.record(z.string(), z.string()).nullish(),
  credsStore: z.string().nullish(),
});
const HelperReply = z.object({ Username: z.string(), Secret: z.string() });

/** The error of a parser quotes the text, which here is secret, so it is dropped. */
function parseQuietly<T>(schema: z.ZodType<T>, read: () => string): T | undefined {
  try {
    return schema.parse(JSON.parse(read().trim() || "{}"));
  } catch {
    return undefined;
  }
}

/** The files of `docker login` and of `podman login`. */
function loginFiles(host: Host): string[] {
  const { env, home } = host;
  return [
    env.REGISTRY_AUTH_FILE,
    join(dockerConfigFolder(host), "config.json"),
    env.XDG_RUNTIME_DIR && join(env.XDG_RUNTIME_DIR, "containers/auth.json"),
    join(env.XDG_CONFIG_HOME || join(home, ".config"), "containers/auth.json"),
  ].filter((path): path is string => Boolean(path) && existsSync(path as string));
}

/** A key may be a URL, whose path then means nothing. */
function entryFor<T>(entries: Record<string, T> | null | undefined, registry: string): T | undefined {
  const hostOf = (key: string) => key.replace(/^https?:\/\/([^/]*).*/, "$1").replace(/\/$/, "");
  const isHub = (key: string) => registryOf(`${hostOf(key)}/image`) === DOCKER_HUB && key.includes(".");
  const fits = (key: string) => (registry === DOCKER_HUB ? isHub(key) : hostOf(key) === registry);
  return Object.entries(entries ?? {}).find(([key]) => fits(key))?.[1];
}

function askHelper({ env }: Host, helper: string, serveraddress: string, log: Log) {
  const program = `docker-credential-${helper}`;
  return new Promise<RegistryLogin | undefined>((resolve) => {
    const child = execFile(program, ["get"], { env, timeout: HELPER_TIMEOUT_MS }, (error, stdout) => {
      const reply = error ? undefined : parseQuietly(HelperReply, () => stdout);
      if (!reply && !/credentials not found/i.test(stdout)) {
        const problem = codeOf(error) === "ENOENT" ? "is not on the PATH" : "failed";
        log(`The credential helper ${program} ${problem}, so it gives no login for ${serveraddress}.`);
      }
      if (!reply?.Secret) return resolve(undefined);
      const { Username: username, Secret: password } = reply;
      resolve({
        serveraddress,
        ...(username === "<token>" ? { identitytoken: password } : { username, password }),
      });
    });
    child.stdin?.on("error", () => {}).end(serveraddress);
  });
}

function storedLogin({ auth, ...given }: z.output<typeof Entry>, serveraddress: string) {
  const [, username, password] = /^([^:]*):(.*)$/s.exec(Buffer.from(auth ?? "", "base64").toString()) ?? [];
  const login = { ...given, ...(username && { username, password }), serveraddress };
  return login.password || login.identitytoken || login.registrytoken ? login : undefined;
}

/** The user's login for an image's registry. It is read for each pull, because a helper's tokens expire. */
export async function loginFor(host: Host, image: string, log: Log): Promise<RegistryLogin | undefined> {
  const registry = registryOf(image);
  const server = registry === DOCKER_HUB ? HUB_KEY : registry;
  for (const path of loginFiles(host)) {
    const config = parseQuietly(Config, () => decodeText(readFileSync(path), path));
    if (!config) log(`${path} cannot be read as a list of logins, and is ignored.`);
    const helper = entryFor(config?.credHelpers, registry) ?? config?.credsStore;
    const login =
      (helper && (await askHelper(host, helper, server, log))) ||
      storedLogin(entryFor(config?.auths, registry) ?? {}, server);
    if (login) return login;
  }
  return undefined;
}

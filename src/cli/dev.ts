import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { type BuildResult, context, formatMessages, type Plugin } from "esbuild";
import { Environment } from "../environment/environment.js";
import type { EnvironmentServer, ServeEnvironmentOptions } from "../environment/serve.js";
import { messageOf, ProctorError } from "../errors.js";
import { packagePath } from "../package-root.js";
import { note } from "./output.js";

const OWN: Record<string, string> = {
  proctor: "dist/index.js",
  "proctor/environment": "dist/environment/index.js",
};

/** Only the author's files are bundled, and so loaded again. Packages stay where they are. */
const packages: Plugin = {
  name: "packages",
  setup(build) {
    build.onResolve({ filter: /^[^.]/ }, async ({ path, kind, resolveDir, pluginData }) => {
      if (pluginData || isAbsolute(path)) return undefined;
      const found = OWN[path]
        ? { path: packagePath(OWN[path]), errors: [] }
        : await build.resolve(path, { kind, resolveDir, pluginData: true });
      if (found.errors.length > 0) return { errors: found.errors };
      return { path: isAbsolute(found.path) ? pathToFileURL(found.path).href : found.path, external: true };
    });
  },
};

async function load(
  { errors, outputFiles }: BuildResult,
  file: string,
  name: string | undefined,
): Promise<Environment> {
  if (errors.length > 0) throw new Error((await formatMessages(errors, { kind: "error" })).join("").trim());
  await writeFile(file, outputFiles?.[0]?.text ?? "");
  const module = await import(pathToFileURL(file).href);
  const found = (name ? [module[name]] : [module.default, ...Object.values(module)]).find(
    (each) => each instanceof Environment,
  );
  if (!found) throw new Error(`It exports no Environment${name ? ` named ${name}` : ""}.`);
  return found;
}

export async function dev(
  target: string,
  { stdio, ...options }: ServeEnvironmentOptions & { stdio?: boolean },
): Promise<void> {
  const [file = "", name] = target.split(/:(?=\w+$)/);
  // On stdio, what a tool prints would be taken for a message.
  if (stdio) globalThis.console = new console.Console(process.stderr);
  process.setSourceMapsEnabled(true);
  const folder = await mkdtemp(join(tmpdir(), "proctor-dev-"));
  let server: EnvironmentServer | undefined;
  let finish: (error?: Error) => void = () => {};
  const finished = new Promise<Error | undefined>((resolve) => {
    finish = resolve;
  });
  let count = 0;
  const reload = async (result: BuildResult) => {
    try {
      const env = await load(result, join(folder, `${++count}.mjs`), name);
      const isFirst = !server;
      await server?.replace(env.definition);
      server ??= await env.serve({ ...options, ...(stdio && { transport: "stdio" }) });
      note(
        isFirst
          ? `Serving ${env.name} on ${server.url || "stdio"}. It reloads when you save.`
          : `Reloaded ${env.name}.`,
      );
    } catch (error) {
      if (server) note(`error: ${messageOf(error)}\nThe last version that loaded is still served.`);
      else finish(new ProctorError("bad_request", `${file}: ${messageOf(error)}`));
    }
  };
  const watcher = await context({
    entryPoints: [resolve(file)],
    plugins: [packages, { name: "reload", setup: (build) => build.onEnd(reload) }],
    define: { "import.meta.url": JSON.stringify(pathToFileURL(file).href) },
    ...({
      bundle: true,
      format: "esm",
      platform: "node",
      target: "node20",
      outdir: folder,
      sourcemap: "inline",
      write: false,
      logLevel: "silent",
    } as const),
  });
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => finish());
  if (stdio) process.stdin.once("end", () => finish());
  await watcher.watch();
  const failure = await finished;
  await Promise.all([watcher.dispose(), server?.close(), rm(folder, { recursive: true })]);
  if (failure) throw failure;
  // The author's code may have left timers or connections open.
  process.exit();
}

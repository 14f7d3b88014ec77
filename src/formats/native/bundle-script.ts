import { isBuiltin } from "node:module";
import { dirname, posix } from "node:path";
import type { Message, Plugin } from "esbuild";
import { decodeText } from "../../decode-text.js";
import { ProctorError } from "../../errors.js";
import { packagePath } from "../../package-root.js";
import { contentOf, findFile, type Tree } from "../../tree/tree.js";

const LIBRARY = packagePath("dist/graders/index.js");

/** Serves a grader's imports from its private files, and never from this machine's disk. */
function privateFiles(files: Tree, entry: string): Plugin {
  const find = (path: string) =>
    [path, path.replace(/\.(m?)js$/, ".$1ts"), `${path}.ts`, `${path}.js`, `${path}/index.ts`].find((each) =>
      findFile(files, each),
    );
  return {
    name: "private files",
    setup(build) {
      build.onResolve({ filter: /^task:grader$/ }, () => ({ path: entry, namespace: "task" }));
      build.onResolve({ filter: /ask-model/, namespace: "file" }, () => ({ external: true }));
      build.onResolve({ filter: /^/, namespace: "task" }, ({ path, importer }) => {
        if (path === "proctor") return { path: LIBRARY, namespace: "file" };
        if (isBuiltin(path) || path.startsWith("/")) return { external: true };
        const found = path.startsWith(".") && find(posix.join(posix.dirname(importer), path));
        if (found) return { path: found, namespace: "task" };
        return {
          errors: [{ text: `"${path}" is not a file of grader.private, a module of Node, or "proctor"` }],
        };
      });
      build.onLoad({ filter: /^/, namespace: "task" }, async ({ path }) => {
        const file = findFile(files, path);
        return (
          file && {
            contents: decodeText(await contentOf(file), path),
            loader: path.endsWith(".json") ? "json" : "ts",
          }
        );
      });
    },
  };
}

/** Bundles a TypeScript grader, its private imports and Proctor's graders into one module that Node can run. */
export async function bundleScript(files: Tree, entry: string): Promise<string> {
  const { build } = await import("esbuild");
  const start =
    'import { runGrader } from "./in-container.js"; await runGrader(() => import("task:grader"));';
  try {
    const { outputFiles } = await build({
      stdin: { contents: start, resolveDir: dirname(LIBRARY) },
      absWorkingDir: dirname(LIBRARY),
      plugins: [privateFiles(files, entry)],
      ...{ bundle: true, format: "esm", platform: "node", target: "node22", keepNames: true },
      ...{ sourcemap: "inline", write: false, logLevel: "silent" },
    } as const);
    return outputFiles[0]?.text ?? "";
  } catch (cause) {
    const { errors } = cause as { errors?: Message[] };
    if (!errors) throw cause;
    const lines = errors.map(
      ({ location, text }) =>
        `${location?.file.replace(/^task:/, "") ?? entry}:${location?.line ?? 1}: ${text}.`,
    );
    throw new ProctorError("bad_task", lines.join("\n"), { cause });
  }
}

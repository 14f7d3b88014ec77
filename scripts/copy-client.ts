import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, posix } from "node:path";
import { fileURLToPath } from "node:url";
import { packagePath } from "../src/package-root.js";

// Fills clients/typescript/dist with the part of dist/ that `proctor/client` reaches. `npm pack` there runs this.

const ENTRY = "client/index";

/** The files of dist/ with this ending that the client imports, directly or not, and the packages that those name. */
export function reachedFromClient(ending: ".js" | ".d.ts"): { files: string[]; packages: string[] } {
  const [stems, packages] = [new Set([ENTRY]), new Set<string>()];
  for (const stem of stems) {
    const text = readFileSync(packagePath(`dist/${stem}${ending}`), "utf8");
    for (const [, name = ""] of text.matchAll(/\b(?:from |import\(?\s*)"([^"]+)"/g)) {
      if (name.startsWith(".")) stems.add(posix.join(stem, "..", name).replace(/\.js$/, ""));
      else if (!name.startsWith("node:")) packages.add(name);
    }
  }
  return { files: [...stems].map((stem) => stem + ending), packages: [...packages].sort() };
}

function copyClient(target: string): void {
  rmSync(target, { recursive: true, force: true });
  for (const file of [...reachedFromClient(".js").files, ...reachedFromClient(".d.ts").files]) {
    // A file of types may also declare parts of the server, whose packages are not installed beside the client.
    const lead = file.endsWith(".d.ts") && !file.startsWith("client/") ? "// @ts-nocheck\n" : "";
    mkdirSync(dirname(join(target, file)), { recursive: true });
    writeFileSync(join(target, file), lead + readFileSync(packagePath(`dist/${file}`), "utf8"));
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) copyClient(packagePath("clients/typescript/dist"));

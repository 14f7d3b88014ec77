import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** A path inside the installed package, whether this code runs from `src/` or `dist/`. */
export function packagePath(relative: string): string {
  return fileURLToPath(new URL(`../${relative}`, import.meta.url));
}

export function packageVersion(): string {
  return JSON.parse(readFileSync(packagePath("package.json"), "utf8")).version;
}

import { posix } from "node:path";

/** A name without the differences that people make by mistake: case, a plural, `.yml`, and the `.txt` that Notepad adds. */
const loosely = (path: string) =>
  path
    .toLowerCase()
    .trimEnd()
    .replace(/^(seed|solution|grader)s$/, "$1")
    .replace(/\.txt$/, "")
    .replace(/\.yml$/, ".yaml")
    .replace(/(?<=^|\/)compose\.yaml$/, "docker-compose.yaml");

/** Finds the paths that were probably meant to be one of `expected`, none of which exists. */
export function nearMisses(
  paths: readonly string[],
  expected: readonly string[],
): { path: string; meant: string }[] {
  const missing = new Map(expected.map((path) => [loosely(path), path]));
  return paths.flatMap((path) => {
    const meant = missing.get(loosely(path));
    // A file in a misnamed folder is not a second mistake.
    return meant && posix.basename(meant) !== posix.basename(path) ? [{ path, meant }] : [];
  });
}

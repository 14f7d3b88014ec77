import { cp, readdir, readFile, writeFile } from "node:fs/promises";
import { basename, join, resolve } from "node:path";
import { stringify } from "yaml";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { packagePath } from "../package-root.js";
import { print, printJson } from "./output.js";

export async function init(folder: string, { json }: { json?: boolean }): Promise<void> {
  try {
    const present = await readdir(folder).catch((error) =>
      codeOf(error) === "ENOENT" ? [] : Promise.reject(error),
    );
    if (present.some((name) => name !== ".git"))
      throw new Error("it is not empty, and nothing in it was changed");
    await cp(packagePath("template"), folder, { recursive: true });
    const config = join(folder, "task.yaml");
    const name = stringify(basename(resolve(folder)).replace(/\p{Cc}/gu, " "), { lineWidth: 0 }).trim();
    await writeFile(
      config,
      (await readFile(config, "utf8")).replace("my-task", () => name),
    );
  } catch (cause) {
    throw new ProctorError("bad_request", `Could not make a task in ${folder}: ${messageOf(cause)}.`, {
      cause,
    });
  }
  if (json) printJson({ folder: resolve(folder) });
  else print(`Made a task in ${folder}. Try it: proctor validate ${folder}`);
}

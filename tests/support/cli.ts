import { spawn } from "node:child_process";
import { once } from "node:events";
import { packagePath } from "../../src/package-root.js";
import { folderOf } from "./folders.js";

/** Starts the built `proctor`, in a fresh folder unless one is given. */
export function startCli(args: string[], { cwd = folderOf(), env = {} } = {}) {
  const child = spawn(process.execPath, [packagePath("dist/cli/main.js"), ...args], {
    cwd,
    env: { ...process.env, PROCTOR_DATA: "", PROCTOR_TOKEN: "", ...env },
  });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"]) {
    child[name].setEncoding("utf8").on("data", (text) => {
      output[name] += text;
    });
  }
  const ended = once(child, "close").then(([code]) => ({
    code,
    ...output,
    json: () => JSON.parse(output.stdout),
  }));
  return { child, output, ended };
}

export const cli = (...args: Parameters<typeof startCli>) => startCli(...args).ended;

import type { Sandbox } from "../../sandbox/sandbox.js";
import { Environment } from "../environment.js";
import { addSandboxTools } from "./add-sandbox-tools.js";
import type { ShellOptions } from "./shell.js";

/** Returns an environment with `bash` and the file tools, which act in the sandbox as its user. */
export function sandboxTools(sandbox: Sandbox, options: ShellOptions = {}): Environment {
  const env = new Environment("sandbox");
  addSandboxTools(env.definition, sandbox, options);
  return env;
}

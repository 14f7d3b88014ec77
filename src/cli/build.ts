import { buildContext, readContext } from "../dispatch/build-context.js";
import { findEngine } from "../engine/discovery.js";
import { thisHost } from "../engine/host.js";
import { ProctorError } from "../errors.js";
import { note, print, printJson } from "./output.js";

interface Options {
  file?: string;
  target?: string;
  buildArg?: string[];
  json?: boolean;
}

/** Reads `NAME=VALUE`. A bare `NAME` takes this process's value, which keeps a secret off the command line. */
export function variablesOf(flag: string, given: string[] = []): Record<string, string> {
  const pairs = given.map((pair) => {
    const [name = "", value = process.env[name]] = pair.split(/=(.*)/s);
    if (value === undefined)
      throw new ProctorError("bad_request", `${flag} ${name}: that variable is not set.`);
    return [name, value];
  });
  return Object.fromEntries(pairs);
}

export async function build(folder: string, { file, target, buildArg, json }: Options): Promise<void> {
  const [files, args] = [await readContext(folder), variablesOf("--build-arg", buildArg)];
  const builder = { engine: await findEngine(thisHost(), note), log: note };
  const { name: image } = await buildContext(builder, files, { dockerfile: file, target, args });
  if (json) printJson({ image });
  else print(image);
}

import { ProctorError } from "../../errors.js";
import { formatBytes, LIMITS } from "../../limits.js";
import { interpolate, type Lookup } from "./compose-text.js";

const IGNORED = /\s+|#[^\n]*/y;
const NAME = /(?:export[ \t]+)?([\p{L}\p{N}_.[\]-]+)[ \t]*(?:([=:])[ \t]*|(?=\n|$))/uy;
const QUOTED = /"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'/sy;
const REST_OF_LINE = /[^\n]*/y;
const ESCAPES: Record<string, string> = {
  ...{ a: "\x07", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" },
  ...{ '"': '"', "\\": "\\", $: "$$" },
};

/** Reads a `.env` file or an `env_file` as Compose does. A value may use the variables above it, if `outer` lacks them. */
export function parseEnvFile(source: string, file: string, outer: Lookup): Map<string, string> {
  const values = new Map<string, string>();
  let offset = 0;
  const take = (pattern: RegExp) => {
    pattern.lastIndex = offset;
    const found = pattern.exec(source);
    if (found) offset = pattern.lastIndex;
    return found;
  };
  const refuse = (problem: string) =>
    new ProctorError("bad_task", `${file}:${source.slice(0, offset).split("\n").length}: ${problem}.`);
  // Lines that each repeat the one above would otherwise double in size without end.
  let room = LIMITS.command;
  const find = (name: string) => {
    const value = outer.find(name) ?? values.get(name);
    room -= value?.length ?? 0;
    if (room < 0) throw refuse(`its variables expand to more than ${formatBytes(LIMITS.command)}`);
    return value;
  };
  const lookup: Lookup = { find, missing: outer.missing };
  const takeValue = (): string => {
    if (!/["']/.test(source.charAt(offset))) {
      const [beforeComment = ""] = take(REST_OF_LINE)?.[0].split(" #") ?? [];
      return interpolate(beforeComment.trimEnd(), lookup);
    }
    const [, double, single] = take(QUOTED) ?? [];
    if (single !== undefined) return single.replace(/\\./gs, (pair) => (pair === "\\'" ? "'" : pair));
    if (double === undefined) throw refuse("a quote is not closed");
    return interpolate(
      double.replace(/\\(.)/gs, (pair, letter) => ESCAPES[letter] ?? pair),
      lookup,
    );
  };

  while (offset < source.length) {
    if (take(IGNORED)) continue;
    const [, name, separator] = take(NAME) ?? [];
    if (!name) throw refuse("write a variable as NAME=value, with no spaces in its name");
    // A name alone takes its value from outside the file.
    const value = separator ? takeValue() : outer.find(name);
    if (value !== undefined) values.set(name, value);
  }
  return values;
}

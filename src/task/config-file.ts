import { type Document, isMap, isScalar, isSeq, type Node } from "yaml";
import { decodeText } from "../decode-text.js";
import { messageOf, ProctorError } from "../errors.js";
import { fieldName } from "../explain-issue.js";
import { LIMITS, nestsTooDeep } from "../limits.js";
import { oddSpaceIn, withOddSpace } from "../odd-spaces.js";
import { readYaml, readYamlFile, type Yaml } from "../read-yaml.js";
import { TaskConfig } from "./config.js";
import { missingQuotes } from "./missing-quotes.js";
import { parseKeepingText } from "./typed-text.js";
import { unknownKeys } from "./unknown-keys.js";

export interface ConfigFile {
  config: TaskConfig;
  warnings: string[];
  /** A sentence about a field, led by where it was set: `task.yaml:7: grader.timeout must ...`. */
  about(path: readonly PropertyKey[], complaint: string): string;
}

type Data = Record<string, unknown>;
const isData = (value: unknown): value is Data => typeof value === "object" && value !== null;

/** Applies one `key.path=value`, and gives the path. */
function override(data: Data, setting: string, reading: (value: Yaml) => unknown): string[] {
  const refuse = (why: string) => new ProctorError("bad_request", `--set ${setting}: ${why}`);
  const [, name, value = ""] = /^([^=]+)=(.*)$/s.exec(setting) ?? [];
  const path = name?.trim().split(".") ?? [""];
  if (path.includes("") || path.includes("__proto__")) throw refuse("write it as key.path=value.");
  let parent = data;
  for (const key of path.slice(0, -1)) {
    const child = (Object.hasOwn(parent, key) && parent[key]) || {};
    if (!isData(child)) throw refuse(`${key} is not a map.`);
    // A copy, as an alias in the file may share this map with another field.
    parent = parent[key] = structuredClone(child);
  }
  try {
    parent[path.at(-1) as string] = reading(readYaml(value));
  } catch (error) {
    throw refuse(messageOf(error));
  }
  return path;
}

/** Where a field starts in the text, or the nearest field around it that is there. */
function offsetOf(document: Document, path: readonly PropertyKey[]): number {
  let node: unknown = document.contents;
  let offset = 0;
  for (const key of path) {
    const pair = isMap(node)
      ? node.items.find((item) => isScalar(item.key) && String(item.key.value) === key)
      : undefined;
    const start = pair?.key ?? (isSeq(node) ? node.items[Number(key)] : undefined);
    if (!start) break;
    offset = (start as Node).range?.[0] ?? offset;
    node = pair ? pair.value : start;
  }
  return offset;
}

/** Reads task.yaml, with `--set` overrides. Every complaint names the file, the line and the field. */
export function parseConfigFile(
  bytes: Uint8Array,
  name: string,
  settings: readonly string[] = [],
): ConfigFile {
  const source = decodeText(bytes, name);
  const yaml = readYamlFile(source, name);
  const { document } = yaml;
  const at = (offset: number) => `${name}:${yaml.lineAt(offset)}`;
  const refuse = (message: string) => new ProctorError("bad_task", withOddSpace(message, source));

  const data = yaml.data ?? {};
  if (!isData(data) || Array.isArray(data))
    throw refuse(`${at(0)}: the file must be a map, starting with \`task:\`.`);
  const overridden = settings.map((setting) => ({
    setting,
    path: override(data, setting, (value) => value.data),
  }));
  const asTyped = (yaml.data ? yaml.asTyped() : {}) as Data;
  for (const setting of settings) override(asTyped, setting, (value) => value.asTyped());
  if (nestsTooDeep(data)) throw refuse(`${at(0)}: lists and maps may nest ${LIMITS.nesting} deep at most.`);

  const about: ConfigFile["about"] = (path, complaint) => {
    const overlaps = (other: string[]) =>
      other.slice(0, path.length).every((key, index) => key === String(path[index]));
    const setting = overridden.findLast((candidate) => overlaps(candidate.path))?.setting;
    return `${setting ? `--set ${setting}` : at(offsetOf(document, path))}: ${fieldName(path)} ${complaint}`;
  };
  const warnings = unknownKeys(data).map(({ path, nearest }) =>
    about(path, `is not a known key, and is ignored. The nearest is ${nearest}.`),
  );
  warnings.push(...missingQuotes(document).map(({ offset, problem }) => `${at(offset)}: ${problem}`));
  const parsed = parseKeepingText(TaskConfig, data, asTyped);
  if (parsed.success) {
    const oddSpace = warnings.length > 0 && oddSpaceIn(source);
    return {
      config: parsed.data,
      warnings: oddSpace ? [...warnings, `${name}: ${oddSpace}`] : warnings,
      about,
    };
  }
  // A misspelt key is the usual reason why a required one is missing.
  const problems = parsed.error.issues.map(({ path, message }) => about(path, `${message}.`));
  throw refuse([...problems.slice(0, 20), ...warnings.slice(0, 20)].join("\n"));
}

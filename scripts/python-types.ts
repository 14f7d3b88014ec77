import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { createApp } from "../src/api/app.js";
import { packagePath } from "../src/package-root.js";
import { Proctor } from "../src/proctor.js";

// Writes the Python client's typed dictionaries from the OpenAPI document. Usage: npm run python-types

/** Each module's types, with a component or the route whose answer each is. Of a page, it is one item. Add a line for a new route. */
const MODULES = {
  sandbox_schemas: {
    SandboxInfo: "get /v1/sandboxes/{id}",
    Placement: "get /v1/sandboxes",
    ExecResult: "post /v1/sandboxes/{id}/exec",
    ProcessInfo: "get /v1/sandboxes/{id}/processes",
    FileEntry: "get /v1/sandboxes/{id}/entries",
    SnapshotInfo: "get /v1/snapshots",
    BuiltCompose: "post /v1/compose",
  },
  schemas: {
    Grade: "Grade",
    Task: "get /v1/tasks/{id}",
    Attempt: "post /v1/sandboxes/{id}/grade",
    Rollout: "get /v1/runs/{id}/rollouts",
    Trajectory: "get /v1/rollouts/{id}/trajectory",
    TraceEvent: "get /v1/rollouts/{id}/trace",
    ListedRun: "get /v1/runs",
    Run: "get /v1/runs/{id}",
    Comparison: "get /v1/runs/{id}/compare/{other}",
    Worker: "get /v1/workers",
    NamedToken: "get /v1/tokens",
  },
};

const HEAD = [
  '"""The server\'s JSON as typed dictionaries. `npm run python-types` generates this file, so do not edit it."""',
  "# fmt: off\n# ruff: noqa: E501, I001, RUF100",
  "from __future__ import annotations",
  "from typing import Any, Literal, TypedDict",
];

/** Names for the types of fields. Any other nested object is named after its parent and its field. */
const NAMES: Record<string, string> = {
  "Grade.error": "Failure",
  "Grade.subscores": "SubScore",
  "Failure.blame": "Blame",
  "ProcessInfo.exit": "Exit",
  "Rollout.status": "Status",
  "Rollout.usage": "Usage",
  "Rollout.pending": "PendingCall",
  "Run.summary": "Summary",
  "Summary.agentFailures": "AgentFailures",
  "Summary.tasks": "GroupTally",
};

/** Annotations that were released, and that programs' type checks rely on. A field that is listed here with `!` is required. */
const RELEASED: Record<string, string> = {
  "Grade.isolation": "str",
  "Rollout.group": "!str",
  "Rollout.stopped": "str",
  "Usage.input": "int",
  "Usage.output": "int",
  "Usage.cached": "int",
  "Summary.tokens": "int",
  "Summary.failures": "dict[Blame, int]",
  "GroupTally.tokens": "int",
  "GroupTally.failures": "dict[Blame, int]",
  "Worker.capacity": "dict[str, float]",
  "Worker.load": "dict[str, int]",
};

interface Schema {
  type?: string | string[];
  enum?: unknown[];
  anyOf?: Schema[];
  oneOf?: Schema[];
  items?: Schema;
  properties?: Record<string, Schema>;
  required?: string[];
  additionalProperties?: Schema | boolean;
}

interface OpenApi {
  components: { schemas: Record<string, Schema> };
  paths: Record<
    string,
    Record<string, { responses: Record<string, { content?: Record<string, { schema: Schema }> }> }>
  >;
}

const SCALARS: Record<string, string> = {
  string: "str",
  integer: "int",
  number: "float",
  boolean: "bool",
  null: "None",
};
const capitalized = (word: string) => word.charAt(0).toUpperCase() + word.slice(1);
const literalOf = (value: unknown) =>
  typeof value === "boolean" ? capitalized(String(value)) : JSON.stringify(value);

class PythonModule {
  readonly blocks: string[] = [];
  /** The name of each class that has been written, by its fields. */
  readonly #classes = new Map<string, string>();
  #grade: Schema | undefined;

  typeOf(schema: Schema, place: string): string {
    const choices = schema.anyOf ?? schema.oneOf;
    const name = NAMES[place] ?? place.split(".").map(capitalized).join("");
    if (choices) {
      const nameOf = ({ properties }: Schema) =>
        String(Object.values(properties ?? {}).find((each) => each.enum)?.enum?.[0] ?? "");
      return [...new Set(choices.map((each) => this.typeOf(each, `${place}.${nameOf(each)}`)))].join(" | ");
    }
    if (Array.isArray(schema.type))
      return schema.type
        .map((type) => (type === "null" ? "None" : this.typeOf({ ...schema, type }, place)))
        .join(" | ");
    if (schema.enum) {
      const literal = `Literal[${schema.enum
        .filter((value) => value !== null)
        .map(literalOf)
        .join(", ")}]`;
      if (!NAMES[place]) return literal;
      if (!this.blocks.includes(`${name} = ${literal}`)) this.blocks.push(`${name} = ${literal}`);
      return name;
    }
    if (schema.type === "array") return `list[${this.typeOf(schema.items ?? {}, place)}]`;
    if (schema.type !== "object") return SCALARS[schema.type ?? ""] ?? "Any";
    const { properties = {}, additionalProperties: rest } = schema;
    if (Object.keys(properties).length > 0 && !rest) return this.classOf(schema, name, !NAMES[place]);
    return `dict[str, ${typeof rest === "object" ? this.typeOf(rest, place) : "Any"}]`;
  }

  /** Python 3.9 cannot mark one key as optional, so the required keys of a mixed class are in a base class. */
  classOf(schema: Schema, name: string, mayShare = false): string {
    const { properties = {}, required = [] } = schema;
    const inherited = Object.keys(this.#grade?.properties ?? { "": {} });
    const isGrade = inherited.every((key) => key in properties);
    const fields = Object.entries(properties)
      .filter(([key]) => !isGrade || !inherited.includes(key))
      .map(([key, field]) => {
        const released = RELEASED[`${name}.${key}`];
        const line = `    ${key}: ${released?.replace("!", "") ?? this.typeOf(field, `${name}.${key}`)}`;
        // The server fills in a default before it answers.
        return {
          line,
          isRequired: required.includes(key) || "default" in field || Boolean(released?.startsWith("!")),
        };
      });
    const known = this.#classes.get(JSON.stringify(schema.properties));
    if (known && mayShare) return known;
    this.#classes.set(JSON.stringify(schema.properties), name);
    if (name === "Grade") this.#grade = schema;
    const [always, sometimes] = [true, false].map((kind) =>
      fields.flatMap(({ line, isRequired }) => (isRequired === kind ? line : [])).join("\n"),
    );
    const base = isGrade ? "Grade" : "TypedDict";
    if (always) this.blocks.push(`class ${sometimes ? "_" : ""}${name}(${base}):\n${always}`);
    if (sometimes)
      this.blocks.push(`class ${name}(${always ? `_${name}` : base}, total=False):\n${sometimes}`);
    return name;
  }
}

function schemaAt({ components, paths }: OpenApi, source: string): Schema {
  const [method = "", path = ""] = source.split(" ");
  const schema =
    components.schemas[source] ??
    paths[path]?.[method]?.responses[200]?.content?.["application/json"]?.schema;
  if (!schema) throw new Error(`The OpenAPI document has no JSON schema for ${source}.`);
  return schema.properties?.items?.items ?? schema;
}

export async function pythonTypes(): Promise<{ path: string; text: string }[]> {
  const data = await mkdtemp(join(tmpdir(), "proctor-types-"));
  try {
    await using proctor = await Proctor.open({ data, engine: false, databaseUrl: "" });
    const document = (await (await createApp(proctor, "unused").request("/openapi.json")).json()) as OpenApi;
    return Object.entries(MODULES).map(([file, types]) => {
      const module = new PythonModule();
      for (const [name, source] of Object.entries(types)) module.classOf(schemaAt(document, source), name);
      const path = packagePath(`clients/python/src/proctor_client/${file}.py`);
      return { path, text: `${[...HEAD, ...module.blocks].join("\n\n")}\n` };
    });
  } finally {
    await rm(data, { recursive: true });
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  for (const { path, text } of await pythonTypes()) await writeFile(path, text);

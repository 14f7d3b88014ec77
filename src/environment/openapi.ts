import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { parse } from "yaml";
import { decodeText } from "../decode-text.js";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { upTo } from "../sandbox/files.js";
import { chosen } from "../tools/chosen-source.js";
import type { UrlOptions } from "../tools/connectors.js";
import type { Source } from "../tools/definition.js";
import { type Args, errorResult, resultOf, type Tool, type ToolResult } from "../tools/tool.js";

export interface OpenApiOptions extends UrlOptions {
  /** In place of the document's first server. */
  baseUrl?: string;
  fetch?(request: Request): Response | Promise<Response>;
}

type Schema = {
  type?: unknown;
  properties?: Record<string, object>;
  required?: string[];
  description?: string;
};

interface Parameter {
  name: string;
  in: string;
  required?: boolean;
  description?: string;
  schema?: Schema;
  explode?: boolean;
}

export interface Operation {
  operationId?: string;
  summary?: string;
  description?: string;
  parameters?: Parameter[];
  requestBody?: { required?: boolean; content?: Record<string, { schema?: Schema }> };
}

export interface Document {
  openapi?: string;
  info?: { title?: string };
  servers?: { url: string }[];
  paths?: Record<string, Record<string, Operation>>;
}

export const METHODS = ["get", "post", "put", "patch", "delete"];
const FORM = "application/x-www-form-urlencoded";
/** Of one operation, with its references filled in. */
const MOST_NODES = 20_000;

/** Fills in references. One that leads back into itself, or out of the document, stands for any value. */
function inlined<T>(start: T, document: Document): T {
  let room = MOST_NODES;
  const visit = (value: unknown, within: string[]): unknown => {
    if (typeof value !== "object" || value === null) return value;
    room--;
    if (Array.isArray(value)) return value.map((item) => visit(item, within));
    const { $ref, ...rest } = value as { $ref?: unknown };
    if (typeof $ref !== "string")
      return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, visit(child, within)]));
    if (within.includes($ref) || !$ref.startsWith("#/") || room < 0) return {};
    const keys = $ref
      .split("/")
      .slice(1)
      .map((key) => decodeURIComponent(key).replaceAll("~1", "/").replaceAll("~0", "~"));
    const target = keys.reduce<unknown>((at, key) => (at as Args | undefined)?.[key], document);
    return visit({ ...(target as object), ...rest }, [...within, $ref]);
  };
  return visit(start, []) as T;
}

const asText = (value: unknown) => (typeof value === "object" ? JSON.stringify(value) : String(value));

function segmentOf(name: string, value: unknown): string {
  // A URL would take these for steps, however they were escaped.
  if (/^\.{0,2}$/.test(asText(value ?? "")))
    throw new ProctorError("bad_request", `${name} must be more than dots.`);
  return encodeURIComponent(asText(value));
}

function endpointOf(
  method: string,
  path: string,
  operation: Operation,
  base: string,
  fixed: Record<string, string>,
) {
  const isFixed = ({ name, in: place }: Parameter) => place === "header" && new Headers(fixed).has(name);
  const parameters = (operation.parameters ?? []).filter((each) => each.in !== "cookie" && !isFixed(each));
  const [type, content] =
    Object.entries(operation.requestBody?.content ?? {}).find(
      ([type]) => /json/.test(type) || type === FORM,
    ) ?? [];
  const body = content && (content.schema ?? {});
  const fields = Object.keys(body?.properties ?? {});
  const isFlat = fields.length > 0 && !parameters.some(({ name }) => fields.includes(name));
  const needed = isFlat ? (body?.required ?? []) : body && operation.requestBody?.required ? ["body"] : [];
  const tool: Tool = {
    name: operation.operationId ?? `${method}_${path}`.replace(/[\W_]+/g, "_").replace(/_$/, ""),
    description:
      [operation.summary, operation.description].filter(Boolean).join("\n") ||
      `${method.toUpperCase()} ${path}`,
    inputSchema: {
      type: "object",
      properties: {
        ...Object.fromEntries(
          parameters.map(({ name, schema, description }) => [
            name,
            { ...schema, ...(description && { description }) },
          ]),
        ),
        ...(isFlat ? body?.properties : body && { body }),
      } as Tool["inputSchema"]["properties"],
      required: [...parameters.flatMap((each) => (each.required ? [each.name] : [])), ...needed],
    },
  };
  const request = (args: Args, signal?: AbortSignal) => {
    const missing = tool.inputSchema.required?.find((name) => args[name] === undefined);
    if (missing) throw new ProctorError("bad_request", `${missing} is required.`);
    const url = new URL(
      base.replace(/\/$/, "") + path.replace(/\{([^}]+)\}/g, (_, name) => segmentOf(name, args[name])),
    );
    const headers = new Headers(fixed);
    for (const { name, in: place, explode = true, schema } of parameters.filter(
      ({ name }) => args[name] != null,
    )) {
      const values = [args[name]].flat().map(asText);
      const pairs =
        schema?.type === "object"
          ? Object.entries(args[name] as Args)
          : (explode ? values : [values.join()]).map((value) => [name, value] as const);
      if (place === "header") headers.set(name, values.join());
      if (place === "query") for (const [key, value] of pairs) url.searchParams.append(key, asText(value));
    }
    const data = isFlat
      ? Object.fromEntries(Object.entries(args).filter(([name]) => fields.includes(name)))
      : body && args.body;
    if (type && data !== undefined) headers.set("content-type", type);
    const sent =
      type === FORM ? String(new URLSearchParams(data as Record<string, string>)) : JSON.stringify(data);
    // A redirect could carry the fixed headers elsewhere.
    return new Request(url, {
      method: method.toUpperCase(),
      headers,
      body: sent,
      redirect: "manual",
      signal,
    });
  };
  return { tool, request };
}

const bytesOf = (response: Response) =>
  buffer(upTo(LIMITS.mcpMessage, response.body ?? Readable.from([]), "The response"));

async function resultFrom(response: Response): Promise<ToolResult> {
  const bytes = await bytesOf(response);
  if (!response.ok) return errorResult(`HTTP ${response.status}: ${bytes}`);
  return resultOf(response.headers.get("content-type")?.startsWith("image/") ? bytes : bytes.toString());
}

async function download(url: string, init: RequestInit): Promise<Document> {
  try {
    const response = await fetch(url, init);
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    return parse(decodeText(await bytesOf(response), url), { uniqueKeys: false });
  } catch (cause) {
    throw new ProctorError(
      "bridge_failed",
      `Could not read ${url}: ${messageOf((cause as Error).cause ?? cause)}`,
      { cause },
    );
  }
}

export async function openApi(
  given: string | Document,
  options: OpenApiOptions,
  signal?: AbortSignal,
): Promise<Source> {
  const { headers = {}, fetch: send = fetch, timeout = 600 } = options;
  const from = typeof given === "string" ? given : undefined;
  const document = from ? await download(from, { headers, signal }) : (given as Document);
  if (!String(document?.openapi).startsWith("3"))
    throw new ProctorError("bad_request", "That is no OpenAPI 3 document.");
  const server = options.baseUrl ?? document.servers?.[0]?.url ?? "/";
  if (!URL.canParse(server, from))
    throw new ProctorError("bad_request", "The document names no server. Give a baseUrl.");

  const endpoints = Object.entries(document.paths ?? {}).flatMap(([path, item]) =>
    METHODS.filter((method) => item[method]).map((method) => {
      const { parameters = [], requestBody, ...about } = item[method] as Operation;
      const inputs = inlined(
        { parameters: [...((item.parameters ?? []) as Parameter[]), ...parameters], requestBody },
        document,
      );
      inputs.parameters = [...new Map(inputs.parameters.map((each) => [each.name, each])).values()];
      return endpointOf(method, path, { ...about, ...inputs }, new URL(server, from).href, headers);
    }),
  );
  const callTool: Source["callTool"] = async (name, args, { signal } = {}) => {
    const limit = AbortSignal.timeout(Math.ceil((timeout || LIMITS.seconds) * 1000));
    const { request } = endpoints.find(({ tool }) => tool.name === name) as (typeof endpoints)[number];
    return resultFrom(await send(request(args, signal ? AbortSignal.any([signal, limit]) : limit)));
  };
  return chosen(
    { tools: endpoints.map(({ tool }) => tool), callTool },
    { alias: document.info?.title || "api", ...options },
  );
}

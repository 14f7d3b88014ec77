import type { UrlOptions } from "../tools/connectors.js";
import type { Source } from "../tools/definition.js";
import { type Document, METHODS, type Operation, openApi } from "./openapi.js";

/** A `Hono`, or an `OpenAPIHono`, whose routes then keep their names and schemas. */
export interface HonoApp {
  routes: { method: string; path: string }[];
  fetch(request: Request): Response | Promise<Response>;
}

export interface HonoOptions extends UrlOptions {
  /** With false, only the routes in the app's OpenAPI document become tools. */
  includeHidden?: boolean;
}

/** All that can be told of a route that has no schema. */
function guessed(method: string, path: string): Operation {
  const inPath = [...path.matchAll(/\{(\w+)\}/g)].map(([, name = ""]) => ({
    name,
    in: "path",
    required: true,
    schema: { type: "string" },
  }));
  const hasBody = method !== "get" && method !== "delete";
  return {
    parameters: [...inPath, { name: "query", in: "query", schema: { type: "object" } }],
    requestBody: hasBody ? { content: { "application/json": {} } } : undefined,
  };
}

export function openHono(app: HonoApp, options: HonoOptions): Promise<Source> {
  const about = { openapi: "3.1.0", info: { title: "app", version: "1" } };
  const document =
    (app as { getOpenAPI31Document?(about: object): Document }).getOpenAPI31Document?.(about) ?? about;
  const paths = (document as Document).paths ?? {};
  for (const route of options.includeHidden === false ? [] : app.routes) {
    const [method, path] = [route.method.toLowerCase(), route.path.replace(/:(\w+)(\{[^/]*\})?\??/g, "{$1}")];
    if (METHODS.includes(method) && !path.includes("*"))
      paths[path] = { [method]: guessed(method, path), ...paths[path] };
  }
  return openApi(
    { ...document, paths },
    { ...options, baseUrl: "http://localhost", fetch: (request) => app.fetch(request) },
  );
}

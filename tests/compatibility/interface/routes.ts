import { importFrom } from "../checkout.js";
import { collect, keyOf, literal, type Shape, type Shapes, type Type, union } from "./shapes.js";

/** Routes that the OpenAPI document leaves out. Each is recorded with its answer to a bare request. */
const UNDOCUMENTED = [
  "GET /openapi.json",
  "GET /",
  "GET /viewer/page.js",
  "GET /viewer/page.css",
  "GET /viewer/icon.svg",
  "POST /viewer/sign-in",
];

/** Describes the HTTP API of a built checkout. It needs no engine, and keeps its store in `data`. */
export async function describeRoutes(checkout: string, data: string): Promise<Shapes> {
  const { Proctor, serve } = await importFrom(checkout, "dist/index.js");
  await using proctor = await Proctor.open({ data, databaseUrl: "", engine: false });
  await using server = await serve(proctor, { port: 0, token: "secret" });
  const document = await (await fetch(`${server.url}/openapi.json`)).json();
  const answers: Shape = {};
  for (const route of UNDOCUMENTED) {
    const [method, path] = route.split(" ");
    const response = await fetch(server.url + path, { method });
    await response.arrayBuffer();
    answers[route] = literal(`${response.status} ${response.headers.get("content-type")?.split(";")[0]}`);
  }

  return collect((add) => {
    const references = new Map<string, Type>();

    function describeObject({ properties = {}, required = [], additionalProperties: others }): Shape {
      const shape: Shape = {};
      for (const [name, schema] of Object.entries(properties))
        shape[keyOf(name, !required.includes(name))] = describe(schema);
      if (others) shape["[key]?"] = describe(others);
      return shape;
    }

    function describeReference(reference: string): Type {
      const schema = document.components.schemas[reference.split("/").at(-1)];
      if (schema.type !== "object") return describe(schema);
      if (!references.has(reference)) {
        const shape: Shape = {};
        references.set(reference, add(shape));
        Object.assign(shape, describeObject(schema));
      }
      return references.get(reference);
    }

    function describe(schema): Type {
      if (schema.$ref) return describeReference(schema.$ref);
      if (schema.allOf) throw new Error("The OpenAPI document has an `allOf`. Add it to describeRoutes.");
      if (schema.anyOf ?? schema.oneOf) return union((schema.anyOf ?? schema.oneOf).map(describe));
      if (schema.enum ?? schema.const) return union((schema.enum ?? [schema.const]).map(literal));
      const types = [schema.type ?? "unknown"].flat().map((type) => {
        if (type === "object") return add(describeObject(schema));
        if (type === "array") return add({ "<Array>": describe(schema.items ?? {}) });
        // Whatever takes any number also takes an integer.
        return type === "number" ? "integer|number" : type;
      });
      return union(types);
    }

    const describeContent = (content = {}) =>
      add(
        Object.fromEntries(
          Object.entries(content).map(([type, { schema }]) => [`${type}?`, describe(schema)]),
        ),
      );

    function describeOperation({ parameters = [], requestBody, responses, security }): Type {
      const shape: Shape = {
        "(token)?": (security ?? document.security).length > 0 ? "string" : "string|absent",
      };
      for (const { name, required, schema, in: place } of parameters)
        if (place !== "path") shape[keyOf(`(${place} ${name})`, !required)] = describe(schema);
      if (requestBody) {
        const json = requestBody.content["application/json"]?.schema;
        shape[keyOf("(body)", json && !json.required?.length)] = describeContent(requestBody.content);
      }
      for (const [status, { content }] of Object.entries(responses)) shape[status] = describeContent(content);
      return add(shape);
    }

    // A client never sends the name of a path's parameter, so that name may change.
    const routes = Object.entries(document.paths).flatMap(([path, operations]) =>
      Object.entries(operations).map(([method, operation]) => [
        `${method.toUpperCase()} ${path.replace(/\{\w+\}/g, "{}")}`,
        describeOperation(operation),
      ]),
    );
    return { ...Object.fromEntries(routes), ...answers };
  });
}

import { isMap } from "../is-map.js";
import { LIMITS } from "../limits.js";

export type Schema = Record<string, unknown>;

const propertiesOf = (schema: Schema) => (isMap(schema.properties) ? schema.properties : {});
const isRequired = ({ required }: Schema, name: string) => Array.isArray(required) && required.includes(name);
const branchesOf = ({ anyOf, oneOf }: Schema) => [anyOf, oneOf].filter(Array.isArray).flat();

/** What OpenAI's strict mode takes, besides the keywords that hold schemas. */
const KEPT = [
  "type",
  "description",
  "enum",
  "const",
  "pattern",
  "minimum",
  "maximum",
  "minItems",
  "maxItems",
];

function admitsNull(schema: unknown): boolean {
  if (!isMap(schema)) return true;
  const isUntyped = !["type", "enum", "const", "$ref", "anyOf", "oneOf", "allOf"].some(
    (key) => key in schema,
  );
  return isUntyped || [schema.type].flat().includes("null") || branchesOf(schema).some(admitsNull);
}

class NotStrict extends Error {}

function strict(schema: unknown, room: number): Schema {
  if (!isMap(schema) || room === 0) throw new NotStrict();
  const inner = (child: unknown) => strict(child, room - 1);
  const each = (map: Schema, change: (child: unknown, name: string) => Schema) =>
    Object.fromEntries(Object.entries(map).map(([name, child]) => [name, change(child, name)]));
  const { allOf, $ref, ...rest } = schema;
  if (Array.isArray(allOf)) return inner(allOf.length === 1 && { ...allOf[0], ...rest });
  if ($ref) return { $ref };

  const result: Schema = Object.fromEntries(Object.entries(schema).filter(([key]) => KEPT.includes(key)));
  const types = [schema.type].flat();
  for (const key of ["$defs", "definitions"]) if (isMap(schema[key])) result[key] = each(schema[key], inner);
  if (branchesOf(schema).length > 0) return { ...result, anyOf: branchesOf(schema).map(inner) };
  if (!schema.type && !schema.enum && !("const" in schema)) throw new NotStrict();
  if (types.includes("array")) result.items = inner(!schema.prefixItems && schema.items);
  if (!types.includes("object")) return result;

  // A strict schema must name every key, so it cannot describe a map with arbitrary keys.
  if (schema.additionalProperties || (!schema.properties && room < LIMITS.nesting)) throw new NotStrict();
  const properties = each(propertiesOf(schema), (child, name) =>
    isRequired(schema, name) || admitsNull(child)
      ? inner(child)
      : { anyOf: [inner(child), { type: "null" }] },
  );
  return { ...result, properties, required: Object.keys(properties), additionalProperties: false };
}

/** Converts a schema for OpenAI's strict mode, where optional fields become nullable. Returns undefined if it cannot. */
export function strictSchema(schema: Schema): Schema | undefined {
  try {
    return strict(schema, LIMITS.nesting);
  } catch (error) {
    if (error instanceof NotStrict) return undefined;
    throw error;
  }
}

/** Takes out the nulls that stand, under a strict schema, for arguments that were left out. */
export function withoutStrictNulls(value: unknown, root: Schema, given: unknown[] = [root]): unknown {
  const seen = new Set<Schema>();
  const add = (schema: unknown): void => {
    if (!isMap(schema) || seen.has(schema) || seen.size > 1000) return;
    seen.add(schema);
    const path = typeof schema.$ref === "string" ? schema.$ref.split("/").slice(1) : undefined;
    const target = path?.reduce<unknown>((at, key) => (isMap(at) ? at[key] : undefined), root);
    for (const next of [target, ...branchesOf(schema), ...[schema.allOf].flat()]) add(next);
  };
  given.forEach(add);
  const schemas = [...seen];
  if (Array.isArray(value))
    return value.map((item) =>
      withoutStrictNulls(
        item,
        root,
        schemas.map(({ items }) => items),
      ),
    );
  if (!isMap(value) || schemas.length === 0) return value;
  const entries = Object.entries(value).flatMap(([name, child]) => {
    const owners = schemas.filter((schema) => Object.hasOwn(propertiesOf(schema), name));
    const children = owners.map((schema) => propertiesOf(schema)[name]);
    const isLeftOut =
      child === null && !children.some(admitsNull) && owners.some((schema) => !isRequired(schema, name));
    return isLeftOut ? [] : [[name, withoutStrictNulls(child, root, children)]];
  });
  return Object.fromEntries(entries);
}

/** Gives every array an `items`, without which OpenAI and Gemini refuse the whole request. A tuple has none. */
export function withArrayItems(schema: unknown): unknown {
  if (Array.isArray(schema)) return schema.map(withArrayItems);
  if (typeof schema !== "object" || schema === null) return schema;
  const copy = Object.fromEntries(Object.entries(schema).map(([key, value]) => [key, withArrayItems(value)]));
  const { type, items, prefixItems = Array.isArray(items) ? items : undefined } = copy;
  if (![type].flat().includes("array") || (items && !Array.isArray(items))) return copy;
  if (!Array.isArray(prefixItems)) return { ...copy, items: {} };
  return { maxItems: prefixItems.length, ...copy, prefixItems, items: { anyOf: prefixItems } };
}

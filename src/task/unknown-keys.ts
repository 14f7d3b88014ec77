import { distance } from "fastest-levenshtein";
import { z } from "zod";
import { INERT_KEYS, TaskConfig } from "./config.js";

function shapeOf(schema: z.core.$ZodType | undefined): z.ZodRawShape | undefined {
  if (schema instanceof z.ZodObject) return schema.shape;
  if (schema instanceof z.ZodPipe) return shapeOf(schema.out);
  return schema instanceof z.ZodOptional ? shapeOf(schema.unwrap()) : undefined;
}

const isRemoved = (schema: z.core.$ZodType | undefined) =>
  schema instanceof z.ZodOptional && schema.unwrap() instanceof z.ZodNever;

function knownPaths(schema: z.core.$ZodType, path: string[] = []): string[][] {
  return Object.entries(shapeOf(schema) ?? {})
    .filter(([, child]) => !isRemoved(child))
    .flatMap(([key, child]) => [[...path, key], ...knownPaths(child, [...path, key])]);
}

/** A sibling with a similar name, or the same name in another section. */
function nearest(path: string[], siblings: string[]): string {
  const key = (path.at(-1) ?? "").toLowerCase().slice(0, 100);
  const [closest = ""] = siblings.toSorted((a, b) => distance(key, a) - distance(key, b));
  const misplaced = knownPaths(TaskConfig).find((known) => known.at(-1) === key);
  return (misplaced && distance(key, closest) > 1 ? misplaced : [...path.slice(0, -1), closest]).join(".");
}

export interface UnknownKey {
  path: string[];
  nearest: string;
}

export function unknownKeys(
  data: unknown,
  schema: z.core.$ZodType = TaskConfig,
  path: string[] = [],
): UnknownKey[] {
  const shape = shapeOf(schema);
  if (!shape || typeof data !== "object" || data === null || Array.isArray(data)) return [];
  const known = [...Object.keys(shape), ...(INERT_KEYS[path.join(".")] ?? [])];
  return Object.entries(data).flatMap(([key, value]) => {
    const here = [...path, key];
    if (!known.includes(key))
      return [
        {
          path: here,
          nearest: nearest(
            here,
            known.filter((name) => !isRemoved(shape[name])),
          ),
        },
      ];
    return shape[key] ? unknownKeys(value, shape[key], here) : [];
  });
}

import { z } from "zod";
import { isMap } from "../../is-map.js";

const PLACEHOLDER = /\{\{[ \t]*([\p{L}\p{N}_][^{}\n]{0,200}?)[ \t]*\}\}/gu;

export type Fields = Record<string, unknown>;

/** The names of the fields that a text uses. */
export const fieldsIn = (template: string): string[] =>
  [...template.matchAll(PLACEHOLDER)].map(([, name]) => name as string);

/** The field that a text stands for, if it is nothing but one placeholder. */
export function onlyFieldIn(template: string): string | undefined {
  const [name, ...others] = fieldsIn(template);
  return others.length === 0 && template.replace(PLACEHOLDER, "").trim() === "" ? name : undefined;
}

export const Placeholder = z.string().refine((text) => onlyFieldIn(text) !== undefined);

/** A field by its name, or by a path such as `choices.0.text`. Null counts as missing. */
export function valueAt(fields: Fields, name: string): unknown {
  if (Object.hasOwn(fields, name)) return fields[name] ?? undefined;
  const step = (value: unknown, key: string) =>
    (isMap(value) || Array.isArray(value)) && Object.hasOwn(value, key) ? (value as Fields)[key] : undefined;
  return name.split(".").reduce<unknown>(step, fields) ?? undefined;
}

export const asText = (value: unknown): string => (typeof value === "string" ? value : JSON.stringify(value));

/** Replaces each placeholder in one pass, so that a value which looks like one stays as it is. */
export const fill = (template: string, read: (name: string) => unknown): string =>
  template.replace(PLACEHOLDER, (_, name: string) => asText(read(name)));

import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  API,
  ModifierFlags,
  ModuleKind,
  ScriptTarget,
  type Signature,
  SymbolFlags,
  TypeFlags,
  type Symbol as TypeScriptSymbol,
  type Type as TypeScriptType,
} from "typescript/sync";
import { importFrom } from "../checkout.js";
import { collect, HANDED_OUT, keyOf, literal, type Shape, type Shapes, type Type, union } from "./shapes.js";

const PRIMITIVES: [TypeFlags, Type][] = [
  [TypeFlags.StringLike, "string"],
  [TypeFlags.NumberLike, "number"],
  [TypeFlags.BooleanLike, "boolean"],
  [TypeFlags.BigIntLike, "bigint"],
  [TypeFlags.Null, "null"],
  [TypeFlags.Undefined, "undefined"],
  [TypeFlags.Void, "void"],
  [TypeFlags.NonPrimitive, "object"],
  [TypeFlags.Never, ""],
];

/** Types of the standard library whose first type arguments are part of what Proctor offers. */
const CONTAINERS = /^(Readonly)?(Promise(Like)?|Array|Set|Map|(Async)?(Iterable(Iterator)?|Generator))$/;

/** Describes the exports of each entry point of a built checkout, from the `.d.ts` files that it publishes. */
export async function describeLibrary(checkout: string): Promise<Shapes> {
  const { name, exports } = JSON.parse(readFileSync(join(checkout, "package.json"), "utf8"));
  const entries = [];
  for (const [path, files] of Object.entries<{ types?: string; default: string }>(exports)) {
    if (!files.types) continue;
    const values = Object.keys(await importFrom(checkout, files.default));
    entries.push({ specifier: name + path.slice(1), file: join(checkout, files.types), values });
  }

  using api = new API({ cwd: checkout });
  const program = api.createProgram(
    entries.map(({ file }) => file),
    { strict: true, module: ModuleKind.NodeNext, target: ScriptTarget.ESNext, types: ["node"] },
  );
  const { checker } = program.getProject();
  const dist = join(checkout, "dist/").toLowerCase();
  const isOwn = (declaration) => !declaration || declaration.path.toLowerCase().startsWith(dist);
  const isOwnSymbol = ({ declarations }: TypeScriptSymbol) => isOwn(declarations[0]);
  const isPrivate = (declaration) =>
    Boolean(declaration && isOwn(declaration) && declaration.resolve().modifierFlags & ModifierFlags.Private);

  return collect((add) => {
    const known = new Map<number, Type>();
    const shapes = new Map<number, Shape>();

    function describeSignature(signature: Signature): Type {
      const shape: Shape = {};
      for (const [index, parameter] of signature.getParameters().entries()) {
        const node = parameter.valueDeclaration?.resolve();
        const isOptional = Boolean(node?.questionToken || node?.dotDotDotToken);
        shape[keyOf(`(${index})`, isOptional)] = describeMember(parameter, isOptional);
      }
      return add({ ...shape, "()": describe(signature.getReturnType()) });
    }

    function describeMember(symbol: TypeScriptSymbol, isOptional: boolean): Type {
      const type = describe(checker.getTypeOfSymbol(symbol));
      return isOptional ? union(type.split("|").filter((each) => each !== "undefined")) : type;
    }

    function describeMembers(type: TypeScriptType, shape: Shape): void {
      for (const property of type.getProperties()) {
        const { name, flags, declarations } = property;
        if (name === "prototype" || /^(#|__#)/.test(name) || isPrivate(declarations[0])) continue;
        const isOptional = Boolean(flags & SymbolFlags.Optional);
        // A symbol's name ends in a number that differs from one compilation to the next.
        const key = keyOf(name.replace(/^__@(\w+)@\d+$/, "[Symbol.$1]"), isOptional);
        shape[key] = isOwnSymbol(property) ? describeMember(property, isOptional) : "unknown";
      }
      for (const { valueType } of type.getIndexInfos()) shape["[key]?"] = describe(valueType);
      const signatures = { "<call>": type.getCallSignatures(), "<new>": type.getConstructSignatures() };
      for (const [key, all] of Object.entries(signatures)) {
        const usable = all.filter(({ declaration }) => !isPrivate(declaration));
        if (usable.length > 0) shape[key] = union(usable.map(describeSignature));
      }
    }

    /** A dependency's own types are left to that dependency. */
    function isForeign(type: TypeScriptType): boolean {
      const symbol = type.getSymbol();
      if (!symbol || isOwnSymbol(symbol)) return false;
      if (symbol.flags & (SymbolFlags.Class | SymbolFlags.Interface | SymbolFlags.Module)) return true;
      const properties = type.getProperties();
      return properties.length > 0 ? !properties.some(isOwnSymbol) : type.getCallSignatures().length > 0;
    }

    function describe(type: TypeScriptType): Type {
      if (known.has(type.id)) return known.get(type.id);
      if (type.isStringLiteralType()) return literal(type.value);
      if (type.isUnionType()) {
        const parts = type.getTypes().map(describe);
        // Beside `string`, literals are only suggestions, such as a dependency's list of models.
        return union(parts.filter((part) => !(part.startsWith("=") && parts.includes("string"))));
      }
      const primitive = PRIMITIVES.find(([flags]) => type.flags & flags);
      if (primitive) return primitive[1];
      if (type.isTypeParameter()) {
        const constraint = checker.getBaseConstraintOfType(type);
        return constraint ? describe(constraint) : "unknown";
      }
      if (type.isIntersectionType()) {
        const branded = type.getTypes().find(({ flags }) => flags & TypeFlags.Primitive);
        if (branded) return describe(branded);
      } else if (!type.isObjectType()) return "unknown";

      const symbol = type.getSymbol();
      const container = symbol && !isOwnSymbol(symbol) && CONTAINERS.exec(symbol.name)?.[2];
      if (!container && !type.isTupleType() && isForeign(type)) return "foreign";
      const shape: Shape = {};
      known.set(type.id, add(shape));
      shapes.set(type.id, shape);
      if (container || type.isTupleType()) {
        const parts = checker
          .getTypeArguments(type)
          .slice(0, { Map: 2, Tuple: 9 }[container || "Tuple"] ?? 1);
        for (const [index, part] of parts.entries())
          shape[`<${container || "Tuple"}${index || ""}>`] = describe(part);
      } else {
        if (symbol?.flags & SymbolFlags.Class) shape[HANDED_OUT] = "";
        describeMembers(type, shape);
      }
      return known.get(type.id);
    }

    function describeEntry({ file, values }): Type {
      const shape: Shape = {};
      for (const exported of checker.getExportsOfModule(checker.getSymbolOfSourceFile(file))) {
        const { name, flags } = exported;
        const symbol = flags & SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
        if (symbol.flags & SymbolFlags.Value && values.includes(name))
          shape[`value ${name}`] = describe(checker.getTypeOfSymbol(symbol));
        if (!(symbol.flags & SymbolFlags.Type)) continue;
        const type = checker.getDeclaredTypeOfSymbol(symbol);
        shape[name] = describe(type);
        // Tasks come from `loadTask`. Without this, every new key of task.yaml would count as a required argument.
        if (name === "Task") shapes.get(type.id)[HANDED_OUT] = "";
      }
      return add(shape);
    }

    return Object.fromEntries(entries.map((entry) => [entry.specifier, describeEntry(entry)]));
  });
}

/** Describes each error code of a library's `ErrorCode`, with the party that it blames by default. */
export async function describeErrors(checkout: string, library: Shapes): Promise<Shapes> {
  const { ProctorError } = await importFrom(checkout, "dist/index.js");
  const { ErrorCode } = library[Number(library[0].proctor.slice(1))];
  const codes = ErrorCode.split("|").map((code) => code.slice(1));
  return [Object.fromEntries(codes.map((code) => [code, literal(new ProctorError(code, "").blame)]))];
}

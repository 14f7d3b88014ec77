import { Composer, type CST, type Document, isScalar, Lexer, LineCounter, Parser, visit } from "yaml";
import { messageOf, ProctorError } from "./errors.js";
import { LIMITS, nestsTooDeep } from "./limits.js";
import { withOddSpace } from "./odd-spaces.js";

class YamlError extends Error {
  constructor(
    message: string,
    readonly line: number,
  ) {
    super(message);
  }
}

export interface Yaml {
  data: unknown;
  /** The same data, except that each number and boolean is the text that was typed for it. */
  asTyped(): unknown;
  document: Document;
  lineAt(offset: number): number;
}

const TOO_DEEP = `lists and maps may nest ${LIMITS.nesting} deep at most.`;
const OPTIONS = { maxAliasCount: 100 };

/** The library's parser recurses, so the depth is checked as it goes. Its stack also holds the document and a scalar. */
function* tokensOf(source: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(source)) {
    yield* parser.next(lexeme);
    if (parser.stack.length > LIMITS.nesting + 2)
      throw new YamlError(TOO_DEEP, lines.linePos(parser.offset).line);
  }
  yield* parser.end();
}

/** Finds a repeated key, or an alias past the limit. The library takes quadratic time over both. */
function problemIn(document: Document): { problem: string; offset?: number } | undefined {
  let found: ReturnType<typeof problemIn>;
  let aliases = 0;
  visit(document, {
    Alias(_, { range }) {
      if (++aliases > LIMITS.yamlAliases)
        found ??= { problem: `it has more than ${LIMITS.yamlAliases} aliases.`, offset: range?.[0] };
    },
    Map(_, { items }) {
      const seen = new Set<unknown>();
      for (const { key } of items) {
        if (!isScalar(key)) continue;
        if (seen.has(key.value))
          found ??= { problem: `the key ${key.source} is there twice.`, offset: key.range?.[0] };
        seen.add(key.value);
      }
    },
  });
  return found;
}

/** Reads YAML that a user wrote, in linear time and within the limits on nesting. */
export function readYaml(source: string): Yaml {
  const lines = new LineCounter();
  const lineAt = (offset: number) => lines.linePos(offset).line;
  const invalid = (problem: string, offset = 0) =>
    new YamlError(withOddSpace(`this is not valid YAML: ${problem}`, source), lineAt(offset));

  const composer = new Composer({ merge: true, uniqueKeys: false, logLevel: "error" });
  const [document, second] = composer.compose(tokensOf(source, lines), true, source.length);
  if (!document) throw invalid("it has no document.");
  const [syntax] = document.errors;
  const hint =
    syntax?.code === "BLOCK_AS_IMPLICIT_KEY"
      ? '. If this is text with ": " in it, put quotes around it.'
      : "";
  if (syntax) throw invalid(syntax.message + hint, syntax.pos[0]);
  if (second) throw invalid("a second document starts here, and only one is allowed.", second.range[0]);
  const found = problemIn(document);
  if (found) throw invalid(found.problem, found.offset);

  let data: unknown;
  try {
    data = document.toJS(OPTIONS);
  } catch (error) {
    throw invalid(messageOf(error));
  }
  // An alias can add depth that the parser did not see.
  if (nestsTooDeep(data)) throw new YamlError(TOO_DEEP, 1);
  const asTyped = () => {
    const copy = document.clone();
    visit(copy, {
      Scalar(key, node) {
        if (key !== "key" && !node.tag && /^(number|boolean)$/.test(typeof node.value))
          node.value = node.source;
      },
    });
    return copy.toJS(OPTIONS);
  };
  return { data, asTyped, document, lineAt };
}

/** Reads a YAML file of a task. An error names the file and the line. */
export function readYamlFile(source: string, name: string): Yaml {
  try {
    return readYaml(source);
  } catch (cause) {
    if (!(cause instanceof YamlError)) throw cause;
    throw new ProctorError("bad_task", `${name}:${cause.line}: ${cause.message}`, { cause });
  }
}

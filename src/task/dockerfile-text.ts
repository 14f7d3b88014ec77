import { type Dockerfile, DockerfileParser } from "dockerfile-ast";

type Position = { line: number; character: number };
export type Edit = { range: { start: Position; end: Position }; text: string };

/** Replaces ranges of a Dockerfile that do not overlap. */
export function edited(text: string, edits: readonly Edit[]): string {
  const lines = text.split("\n");
  const offsetOf = ({ line, character }: Position) =>
    lines.slice(0, line).reduce((sum, each) => sum + each.length + 1, character);
  return edits
    .toSorted((a, b) => offsetOf(b.range.start) - offsetOf(a.range.start))
    .reduce(
      (all, edit) =>
        all.slice(0, offsetOf(edit.range.start)) + edit.text + all.slice(offsetOf(edit.range.end)),
      text,
    );
}

export interface Heredoc {
  name: string;
  /** As in `<<-"END"`. */
  opener: string;
  /** Absent if no line ends it. */
  body?: string;
}

/** An instruction that has here-documents. */
export interface WithHeredocs {
  /** Without them, and on one line. */
  head: string;
  words: string[];
  heredocs: Heredoc[];
  /** Its first line, that of its first here-document, and the one after its last. */
  lines: [first: number, bodies: number, next: number];
}

const IGNORED = /^\s*(#|$)/;
const CONTINUED = /\\[ \t]*$/;
/** A word of the shell. The `<<` that opens a here-document is one word with its name, even after a space. */
const WORD = /(?:(?<=\s)\d*<<-?[ \t]+(?=["']?[A-Za-z_]))?(?:\\.|'[^']*'|"(?:\\.|[^"\\])*"|\S)+/g;
const OPENER = /^\d*<<(-?)[ \t]*([^<]+)$/;

/** As for Docker, one is opened by a whole word of the shell. */
export function heredocsIn(text: string): WithHeredocs[] {
  const lines = text.split("\n");
  const found: WithHeredocs[] = [];
  for (let at = 0; at < lines.length; ) {
    const first = at;
    let head = "";
    for (let goesOn = true; goesOn && at < lines.length; at++) {
      const line = lines[at] as string;
      if (!IGNORED.test(line)) head += line.replace(CONTINUED, "");
      goesOn = IGNORED.test(line) ? at > first : CONTINUED.test(line);
    }
    if (!head.includes("<<") || !/^\s*(RUN|COPY|ADD)\s/i.test(head)) continue;

    const [bodies, words] = [at, head.match(WORD) ?? []];
    const heredocs = words.flatMap((opener): Heredoc[] => {
      const [, dash, quoted] = OPENER.exec(opener) ?? [];
      const name = quoted?.replace(/["'\\]/g, "");
      if (!name) return [];
      // After a space, it may be a shift in `$(( 1 << n ))`, unless a later line ends it.
      if (/\s/.test(opener) && !lines.slice(at).some((line) => line.trim() === name)) return [];
      const body: string[] = [];
      while (at < lines.length) {
        const line = (lines[at++] as string).replace(dash ? /^\t+/ : /^/, "");
        if (line === name) return [{ name, opener, body: body.join("") }];
        body.push(`${line}\n`);
      }
      return [{ name, opener }];
    });
    if (heredocs.length > 0) found.push({ words, head, heredocs, lines: [first, bodies, at] });
  }
  return found;
}

/**
 * Its instructions and their places. The parser is shown no `<<`, as it takes a shift or a quoted one for a
 * here-document, and then misses all that follows.
 */
export function parseDockerfile(text: string): Dockerfile {
  const lines = text.replaceAll("<<", "__").split("\n");
  for (const found of heredocsIn(text)) lines.fill("", found.lines[1], found.lines[2]);
  return DockerfileParser.parse(lines.join("\n"));
}

import { posix } from "node:path";
import pLimit from "p-limit";
import { z } from "zod";
import { codeOf, ProctorError } from "../../errors.js";
import { LIMITS } from "../../limits.js";
import { ClippedOutput } from "../../sandbox/clipped-output.js";
import type { Sandbox } from "../../sandbox/sandbox.js";
import type { Definition } from "../../tools/definition.js";
import { longerSide } from "../../tools/image-size.js";
import { resultOf } from "../../tools/tool.js";
import { readPatch } from "./patch.js";
import { SHOWN_BYTES } from "./shell.js";
import { openText } from "./text-file.js";

const refuse = (message: string) => new ProctorError("bad_request", message);
const linesOf = (text: string) => text.match(/[^\n]*\n|[^\n]+/g) ?? [];

function numbered(text: string, start = 1, end?: number): string {
  const lines = linesOf(text);
  if (start > Math.max(lines.length, 1) || start > (end ?? start))
    throw refuse(`The file has ${lines.length} lines.`);
  const shown = new ClippedOutput(2 * SHOWN_BYTES);
  shown.add(
    Buffer.from(
      lines
        .slice(start - 1, end)
        .map((line, index) => `${start + index}\t${line}`)
        .join(""),
    ),
  );
  return shown.text() || "[empty]";
}

/** Works out every file first, so that a patch which does not fit changes none. */
async function applyPatch(sandbox: Sandbox, patch: string, signal: AbortSignal): Promise<string> {
  const results = new Map<string, Buffer | undefined>();
  const current = async (path: string) =>
    results.has(path)
      ? results.get(path)
      : sandbox.files
          .read(path, { limit: LIMITS.editedFile, signal })
          .catch((error) => (codeOf(error) === "not_found" ? undefined : Promise.reject(error)));
  const whole = (path: string | undefined) => path && posix.resolve(sandbox.cwd, path);
  for (const change of readPatch(patch)) {
    const [from, to] = [whole(change.from), whole(change.to)];
    const old = from ? await current(from) : Buffer.alloc(0);
    if (!old) throw refuse(`There is no file ${from}. Nothing was changed.`);
    if (to && to !== from && (await current(to))) throw refuse(`${to} exists already. Nothing was changed.`);
    if (from) results.set(from, undefined);
    if (!to) continue;
    const file = openText(old, from ?? to);
    results.set(to, file.encode(change.apply(file.text)));
  }
  const deleted = [...results].flatMap(([path, content]) => (content ? [] : [path]));
  for (const [path, content] of results) if (content) await sandbox.files.write(path, content, { signal });
  const removal = deleted.length > 0 && (await sandbox.exec(["rm", "-f", "--", ...deleted], { signal }));
  if (removal && removal.exitCode !== 0) throw refuse(removal.stderr);
  return [...results].map(([path, content]) => `${content ? "Wrote" : "Deleted"} ${path}`).join("\n");
}

export function addFileTools(definition: Definition, sandbox: Sandbox): void {
  const path = z.string().min(1).describe(`Absolute, or from ${sandbox.cwd}.`);
  const read = (file: string, signal: AbortSignal) =>
    sandbox.files.read(file, { limit: LIMITS.editedFile, signal });
  // Two edits at once would each start from the old text, and one would be lost.
  const inTurn = pLimit(1);
  const edit = (file: string, signal: AbortSignal, change: (text: string) => string) =>
    inTurn(async () => {
      const { text, encode } = openText(await read(file, signal), file);
      await sandbox.files.write(file, encode(change(text)), { signal });
      return `Edited ${file}.`;
    });

  definition.addTool(
    "view_file",
    {
      description: "Show a text file with line numbers, or an image.",
      input: z.object({ path, start: z.int().min(1).optional(), end: z.int().min(1).optional() }),
    },
    async ({ path, start, end }, { signal }) => {
      const bytes = await inTurn(() => read(path, signal));
      const asImage = resultOf(bytes);
      return asImage.content[0]?.type === "image" && longerSide(bytes) > 0
        ? asImage
        : numbered(openText(bytes, path).text, start, end);
    },
  );
  definition.addTool(
    "write_file",
    { description: "Make a file, or replace all of one.", input: z.object({ path, content: z.string() }) },
    ({ path, content }, { signal }) =>
      inTurn(() => sandbox.files.write(path, content, { signal })).then(() => `Wrote ${path}.`),
  );
  definition.addTool(
    "insert_in_file",
    {
      description: "Insert lines after a line of a file. After 0 is at the top.",
      input: z.object({ path, after: z.int().min(0), content: z.string() }),
    },
    ({ path, after, content }, { signal }) =>
      edit(path, signal, (text) => {
        const lines = linesOf(text);
        if (after > lines.length) throw refuse(`The file has ${lines.length} lines.`);
        const ended = (part: string) => (part === "" || part.endsWith("\n") ? part : `${part}\n`);
        return ended(lines.slice(0, after).join("")) + ended(content) + lines.slice(after).join("");
      }),
  );
  definition.addTool(
    "replace_in_file",
    {
      description: "Replace text that occurs once in a file, or with `all` wherever it does.",
      input: z.object({ path, old: z.string().min(1), new: z.string(), all: z.boolean().optional() }),
    },
    ({ path, old, new: replacement, all }, { signal }) =>
      edit(path, signal, (text) => {
        const parts = text.split(old);
        if (parts.length === 1 || (parts.length > 2 && !all))
          throw refuse(`That text occurs ${parts.length - 1} times in ${path}. Nothing was changed.`);
        if (parts.length * replacement.length > 2 * LIMITS.editedFile)
          throw refuse("The file would be too large.");
        return parts.join(replacement);
      }),
  );
  definition.addTool(
    "apply_patch",
    {
      description:
        "Add, change, move or delete files by a unified diff, or a patch between *** Begin Patch and *** End Patch.",
      input: z.object({ patch: z.string() }),
    },
    ({ patch }, { signal }) => inTurn(() => applyPatch(sandbox, patch, signal)),
  );
}

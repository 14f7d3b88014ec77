import { z } from "zod";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import type { Proctor } from "../proctor.js";
import { SandboxPath } from "../sandbox/command.js";
import { FileEntry, upTo } from "../sandbox/files.js";
import { UserName } from "../task/fields.js";
import { gunzippedIfNeeded } from "../tree/read-archive.js";
import { containerOf, InService, SANDBOX } from "./container-of.js";
import {
  type App,
  binary,
  bodyOf,
  type Call,
  done,
  idOf,
  idParams,
  json,
  pageOf,
  route,
  tarBody,
} from "./route.js";
import { sendStream } from "./send-stream.js";

const Place = InService.extend({
  path: SandboxPath.describe("Absolute, or relative to the sandbox's working folder."),
  user: UserName.optional().describe("Whose rights apply, in place of the sandbox's user."),
});
const ReadQuery = Place.extend({ limit: z.coerce.number().int().min(0).max(LIMITS.file).optional() });
const RemoveQuery = Place.extend({
  recursive: z.enum(["true", "false"]).optional().describe("Also a folder that is not empty."),
});
const count = (most: number) => z.coerce.number().int().min(1).max(most);
const PackQuery = Place.extend({
  skip: z.array(SandboxPath).optional().describe("Names to leave out, at any depth."),
  files: count(LIMITS.taskFolder.files).default(LIMITS.upload.files),
  bytes: count(LIMITS.taskFolder.bytes).default(LIMITS.upload.bytes),
});
const UnpackQuery = Place.extend({
  owner: UserName.optional().describe("Root does the work, and gives the files to this user."),
});

export function addFileRoutes(app: App, proctor: Proctor): void {
  const filesOf = (call: Call) => containerOf(proctor, call).files;
  const noteWritten = (call: Call, path: string) => {
    proctor.store.trace.add(idOf(call), "file.written", { path, service: call.req.query("service") });
    return call.body(null, 204);
  };

  const bytes = binary("The file's bytes.");
  const forms = [
    // This form has always ignored parameters that it does not know.
    { path: `${SANDBOX}/files`, params: idParams, who: "", queries: [ReadQuery.strip(), Place.strip()] },
    {
      path: `${SANDBOX}/users/{user}/files`,
      params: idParams.extend({ user: UserName }),
      who: " as a user",
      queries: [ReadQuery, Place],
    },
  ] as const;
  for (const { path, params, who, queries } of forms) {
    const [read, write] = queries;
    const queryOf = (call: Call) => ({ ...call.req.query(), ...(who && { user: call.req.param("user") }) });
    route(
      app,
      {
        method: "get",
        path,
        summary: `Read a file${who}`,
        request: { params, query: read },
        responses: { 200: bytes },
      },
      (call) => {
        const { path: file, user, limit } = parseInput(read, queryOf(call));
        return sendStream(call, filesOf(call).stream(file, { user, limit, signal: call.req.raw.signal }));
      },
    );
    route(
      app,
      {
        method: "put",
        path,
        summary: `Write a file${who}, making the folders on the way`,
        request: { params, query: write, body: bytes },
        responses: done("The file is written."),
      },
      async (call) => {
        const { path: file, user } = parseInput(write, queryOf(call));
        // No signal: a cut upload ends the input, and the guest then removes its draft.
        await filesOf(call).write(file, bodyOf(call), { user });
        return noteWritten(call, file);
      },
    );
  }

  route(
    app,
    {
      method: "delete",
      path: `${SANDBOX}/files`,
      summary: "Remove a file, a link or a folder",
      request: { params: idParams, query: RemoveQuery },
      responses: done("It is gone."),
    },
    async (call) => {
      const { path, user, recursive } = parseInput(RemoveQuery, call.req.query());
      await filesOf(call).remove(path, { user, recursive: recursive === "true" });
      return call.body(null, 204);
    },
  );
  route(
    app,
    {
      method: "get",
      path: `${SANDBOX}/entries`,
      summary: "List a folder",
      request: { params: idParams, query: Place },
      responses: { 200: json("All of its entries, sorted by name.", pageOf(FileEntry)) },
    },
    async (call) => {
      const { path, user } = parseInput(Place, call.req.query());
      return call.json({ items: await filesOf(call).list(path, { user, signal: call.req.raw.signal }) });
    },
  );

  route(
    app,
    {
      method: "get",
      path: `${SANDBOX}/archive`,
      summary: "Pack a folder",
      request: { params: idParams, query: PackQuery },
      responses: { 200: binary("A plain tar.", "application/x-tar") },
    },
    (call) => {
      const query = { ...call.req.query(), skip: call.req.queries("skip") };
      const { path, user, skip, files, bytes } = parseInput(PackQuery, query);
      const chunks = filesOf(call).pack(path, {
        user,
        skip,
        limits: { files, bytes },
        signal: call.req.raw.signal,
      });
      return sendStream(call, chunks, { "content-type": "application/x-tar" });
    },
  );
  route(
    app,
    {
      method: "put",
      path: `${SANDBOX}/archive`,
      summary: "Lay a tar over a folder",
      request: { params: idParams, query: UnpackQuery, body: tarBody("A tar, plain or gzip.") },
      responses: done("It is unpacked."),
    },
    async (call) => {
      const { path, user, owner } = parseInput(UnpackQuery, call.req.query());
      const archive = upTo(LIMITS.file, gunzippedIfNeeded(bodyOf(call)), "The archive");
      await filesOf(call).unpack(path, archive, { user, owner });
      return noteWritten(call, path);
    },
  );
}

import { z } from "zod";
import { ForkSettings, GradeSettings, type SandboxOptions } from "../dispatch/live-sandboxes.js";
import { SandboxChanges, SandboxSettings } from "../dispatch/sandbox-settings.js";
import type { Proctor } from "../proctor.js";
import { storageOf } from "../sandbox/backend.js";
import { Labels } from "../store/placements.js";
import { Attempt } from "../store/records.js";
import { Network } from "../task/network.js";
import { unlessAborted } from "../unless-aborted.js";
import type { Hosting } from "./hosting.js";
import { type App, idOf, idParams, json, route } from "./route.js";
import { SILENCE_MS } from "./send-events.js";
import type { UploadedTasks } from "./uploaded-tasks.js";

const NewSandbox = z
  .strictObject({
    task: z.string().max(100).optional().describe("An uploaded task's id."),
    ...SandboxSettings.shape,
  })
  .refine(
    ({ task, image, snapshot }) => [task, image, snapshot].filter((each) => each !== undefined).length === 1,
    "must have either task or image, or else snapshot",
  );

const SandboxInfo = z.object({
  id: z.string(),
  task: z.string().optional(),
  prompt: z.string().optional(),
  user: z.string(),
  cwd: z.string(),
  expiresAt: z.string().describe("When it is removed, unless its time to live is changed."),
  labels: Labels,
  network: Network,
  services: z.array(z.string()),
  cpus: z.number(),
  memory: z.int(),
  pids: z.int(),
  storage: z.int(),
});

export function addSandboxRoutes(
  app: App,
  proctor: Proctor,
  tasks: UploadedTasks,
  hosting: () => Hosting,
): void {
  const infoOf = (id: string): z.output<typeof SandboxInfo> => {
    const { sandbox, task, ...about } = proctor.findSandbox(id);
    const { user, cwd, expiresAt = "", services, plan } = sandbox;
    const { cpus, memory, pids } = plan.resources;
    const limits = { cpus, memory, pids, storage: storageOf(plan.resources) };
    return { id, task: task?.id, ...about, user, cwd, expiresAt, services: [...services.keys()], ...limits };
  };
  const one = { path: "/v1/sandboxes/{id}", request: { params: idParams } };

  route(
    app,
    {
      method: "post",
      path: "/v1/sandboxes",
      summary: "Start a sandbox, of a task, an image or a snapshot",
      body: NewSandbox,
      responses: { 200: json("The sandbox, once it is ready.", SandboxInfo) },
    },
    async (call, settings) => {
      const caller = call.get("caller");
      const { snapshot, labels } = settings;
      const { task, image } = snapshot
        ? await proctor.store.snapshots.of(caller.token).find(snapshot)
        : settings;
      const loaded = task === undefined ? undefined : await tasks.get(task, caller.token);
      const options = { ...settings, task: loaded, signal: call.req.raw.signal } as SandboxOptions;
      const [sandbox] = await hosting().host(
        caller,
        { kind: "sandbox", task, image, labels },
        1,
        async () => [await proctor.sandboxes.start(options, caller.token)],
      );
      return call.json(infoOf(sandbox?.id ?? ""));
    },
  );

  route(
    app,
    {
      ...one,
      method: "get",
      summary: "Describe a live sandbox",
      responses: { 200: json("The sandbox.", SandboxInfo) },
    },
    (call) => call.json(infoOf(idOf(call))),
  );

  route(
    app,
    {
      ...one,
      method: "patch",
      summary: "Change a sandbox's time to live or its network",
      body: SandboxChanges,
      responses: { 200: json("The sandbox.", SandboxInfo) },
    },
    async (call, changes) => {
      const { sandbox } = proctor.findSandbox(idOf(call));
      await proctor.updateSandbox(sandbox, changes);
      if (changes.ttl) await proctor.store.placements.noteExpiry(sandbox.id, sandbox.expiresAt);
      return call.json(infoOf(sandbox.id));
    },
  );

  route(
    app,
    {
      ...one,
      method: "get",
      path: "/v1/sandboxes/{id}/ended",
      summary: "Wait a while for a sandbox to end",
      responses: { 200: json("As it ends, or after 20 seconds.", z.object({ ended: z.boolean() })) },
    },
    async (call) => {
      const ending = proctor.findSandbox(idOf(call)).sandbox.ended.then(() => true);
      return call.json({
        ended: await unlessAborted(ending, AbortSignal.timeout(SILENCE_MS)).catch(() => false),
      });
    },
  );

  route(
    app,
    {
      ...one,
      method: "delete",
      summary: "Remove a sandbox",
      responses: { 204: { description: "Its container is gone." } },
    },
    async (call) => {
      await proctor.findSandbox(idOf(call)).sandbox.close();
      await hosting().gone(idOf(call));
      return call.body(null, 204);
    },
  );

  route(
    app,
    {
      ...one,
      method: "post",
      path: "/v1/sandboxes/{id}/fork",
      summary: "Make independent sandboxes from this one's files",
      body: z.strictObject(ForkSettings.shape),
      responses: {
        200: json(
          "The forks, which have none of its processes.",
          z.object({ sandboxes: z.array(SandboxInfo) }),
        ),
      },
    },
    async (call, settings) => {
      const { sandbox, task, labels } = proctor.findSandbox(idOf(call));
      const about = {
        kind: "sandbox",
        task: task?.id,
        image: task ? undefined : sandbox.plan.image.name,
        labels,
      } as const;
      const forks = await hosting().host(call.get("caller"), about, settings.count, () =>
        proctor.forkSandbox(sandbox, { ...settings, signal: call.req.raw.signal }),
      );
      return call.json({ sandboxes: forks.map(({ id }) => infoOf(id)) });
    },
  );

  route(
    app,
    {
      ...one,
      method: "post",
      path: "/v1/sandboxes/{id}/grade",
      summary: "Grade the worktree in a separate container",
      body: z.strictObject(GradeSettings.shape),
      responses: { 200: json("The attempt, with a score or with an error. The sandbox lives on.", Attempt) },
    },
    async (call, settings) => {
      const { sandbox } = proctor.findSandbox(idOf(call));
      return call.json(await proctor.gradeSandbox(sandbox, { ...settings, signal: call.req.raw.signal }));
    },
  );
}

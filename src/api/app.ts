import { OpenAPIHono } from "@hono/zod-openapi";
import { z } from "zod";
import { Supplied } from "../dispatch/inputs.js";
import { ProctorError } from "../errors.js";
import { packageVersion } from "../package-root.js";
import type { Proctor } from "../proctor.js";
import { Grade } from "../store/records.js";
import { addAttemptRoutes } from "./attempt-routes.js";
import { addEnvironmentRoutes } from "./environment-routes.js";
import { errorResponse } from "./error-response.js";
import { addExecRoute } from "./exec-route.js";
import { addExportRoute } from "./export-route.js";
import { addFileRoutes } from "./file-routes.js";
import { forwardToWorkers, TOKEN_HEADER } from "./forwarding.js";
import { addGradeRoute } from "./grade-route.js";
import type { Hosting } from "./hosting.js";
import { addImageRoutes } from "./image-routes.js";
import { addBridgeRoutes, addSandboxMcpRoute } from "./mcp-routes.js";
import { addMetricsRoute } from "./metrics-route.js";
import { guardOwnership } from "./ownership.js";
import { addPortRoutes } from "./port-routes.js";
import { addProcessRoutes } from "./process-routes.js";
import { addRolloutRoutes } from "./rollout-routes.js";
import { type App, idOf, json, readToEnd, route } from "./route.js";
import { addRunRoutes } from "./run-routes.js";
import { addSandboxRoutes } from "./sandbox-routes.js";
import { addSnapshotRoutes, addTakeSnapshotRoute, addUnpinRoute } from "./snapshot-routes.js";
import { addTaskRoutes } from "./task-routes.js";
import { identifyCaller } from "./token.js";
import { addTokenRoutes } from "./token-routes.js";
import { UploadedTasks } from "./uploaded-tasks.js";
import { addViewerRoutes } from "./viewer-routes.js";
import { addWorkerRoutes } from "./worker-routes.js";

function newApp(proctor: Proctor): App {
  const app: App = new OpenAPIHono();
  app.notFound(({ req }) =>
    errorResponse(new ProctorError("not_found", `There is no route ${req.method} ${req.path}.`)),
  );
  app.onError((error, { req }) => {
    if (!(error instanceof ProctorError) && !req.raw.signal.aborted)
      proctor.log(`${req.path}: ${error.stack}`);
    return errorResponse(error);
  });

  route(
    app,
    {
      method: "get",
      path: "/health",
      summary: "Whether the server is up",
      security: [],
      responses: { 200: json("It is.", z.object({ status: z.literal("ok") })) },
    },
    (call) => call.json({ status: "ok" }),
  );
  return app;
}

/** The routes that need the sandbox's own process. */
function addHostedRoutes(app: App, proctor: Proctor, tasks: UploadedTasks, own: Hosting | undefined): void {
  const hosting = () => {
    if (own) return own;
    throw new ProctorError(
      "no_engine",
      "This server was started without an engine, so it starts no sandbox.",
    );
  };
  addSandboxRoutes(app, proctor, tasks, hosting);
  addGradeRoute(app, proctor, tasks);
  addExecRoute(app, proctor);
  addFileRoutes(app, proctor);
  addProcessRoutes(app, proctor);
  addPortRoutes(app, proctor);
  addTakeSnapshotRoute(app, proctor);
  addImageRoutes(app, proctor);
  addSandboxMcpRoute(app, proctor);
  addBridgeRoutes(app, proctor, hosting);
}

/** What a worker offers to the fleet's servers. The link has proved who they are, and they have checked the caller. */
export function createLinkApp(proctor: Proctor, hosting: Hosting): App {
  const app = newApp(proctor);
  app.use(readToEnd, (call, next) => {
    call.set("caller", { token: call.req.header(TOKEN_HEADER) });
    return next();
  });
  addHostedRoutes(app, proctor, new UploadedTasks(proctor.store), hosting);
  addUnpinRoute(app, proctor);
  const inputs = { method: "post", path: "/link/inputs/{id}", body: Supplied, responses: {} } as const;
  route(app, inputs, async (call, results) =>
    call.json({ found: await proctor.fleet?.supply(idOf(call), results, false) }),
  );
  return app;
}

export function createMetricsApp(proctor: Proctor): App {
  const app = newApp(proctor);
  addMetricsRoute(app, proctor);
  return app;
}

export function createApp(proctor: Proctor, token: string, hosting?: Hosting): App {
  const { store, fleet } = proctor;
  const app = createMetricsApp(proctor);
  const tasks = new UploadedTasks(store);
  app.use("/v1/*", identifyCaller(token, store.tokens), readToEnd);
  guardOwnership(app, store);
  addTokenRoutes(app, store);
  addWorkerRoutes(app, store);
  addTaskRoutes(app, tasks);
  if (fleet) forwardToWorkers(app, store, fleet.links);
  addHostedRoutes(app, proctor, tasks, hosting);
  addSnapshotRoutes(app, proctor);
  addAttemptRoutes(app, store);
  addRunRoutes(app, proctor, tasks);
  addRolloutRoutes(app, proctor);
  addExportRoute(app, store);
  addEnvironmentRoutes(app, store.environments);
  addViewerRoutes(app);

  app.openAPIRegistry.registerComponent("securitySchemes", "token", { type: "http", scheme: "bearer" });
  app.openAPIRegistry.registerComponent("schemas", "Grade", z.toJSONSchema(Grade) as object);
  app.doc31("/openapi.json", {
    openapi: "3.1.0",
    info: { title: "Proctor", version: packageVersion() },
    security: [{ token: [] }],
  });
  return app;
}

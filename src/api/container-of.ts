import { z } from "zod";
import type { Proctor } from "../proctor.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { MAIN } from "../task/service-settings.js";
import { type Call, idOf } from "./route.js";

export const SANDBOX = "/v1/sandboxes/{id}";

export const InService = z.strictObject({
  service: z.string().optional().describe("One of the sandbox's services, in place of the sandbox itself."),
});

/** The sandbox that a request names, or the container of the service in its body or its query. */
export function containerOf(proctor: Proctor, call: Call, service = call.req.query("service")): Sandbox {
  return proctor.findSandbox(idOf(call)).sandbox.service(service ?? MAIN);
}

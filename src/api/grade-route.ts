import { z } from "zod";
import { Work } from "../dispatch/grade-work.js";
import type { Proctor } from "../proctor.js";
import { Attempt } from "../store/records.js";
import { type App, json, route } from "./route.js";
import type { UploadedTasks } from "./uploaded-tasks.js";

export function addGradeRoute(app: App, proctor: Proctor, tasks: UploadedTasks): void {
  route(
    app,
    {
      method: "post",
      path: "/v1/grades",
      summary: "Grade an answer or files, with no sandbox to manage",
      body: z.strictObject({ task: z.string().max(100).describe("An uploaded task's id."), ...Work.shape }),
      responses: { 200: json("The grade, with a score or with an error.", Attempt) },
    },
    async (call, { task, ...work }) =>
      call.json(
        await proctor.grade(await tasks.get(task, call.get("caller").token), {
          ...work,
          signal: call.req.raw.signal,
        }),
      ),
  );
}

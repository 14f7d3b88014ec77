import { z } from "zod";
import type { Task } from "../task/task.js";
import { type App, bodyOf, idOf, idParams, json, route, tarBody } from "./route.js";
import type { UploadedTasks } from "./uploaded-tasks.js";

const TaskInfo = z.object({
  id: z.string().describe("A hash of the task's content."),
  name: z.string(),
  prompt: z.string(),
  rows: z.int().optional().describe("How many rows it has, if it stands for a dataset."),
  warnings: z.array(z.string()),
});

const infoOf = ({ id, name, prompt, rows, warnings }: Task): z.output<typeof TaskInfo> => ({
  id,
  name,
  prompt,
  rows: rows?.count,
  warnings,
});

export function addTaskRoutes(app: App, tasks: UploadedTasks): void {
  route(
    app,
    {
      method: "post",
      path: "/v1/tasks",
      summary: "Upload a task",
      request: { body: tarBody("A tar of the task's folder, plain or gzip.") },
      responses: { 200: json("The task. Its image is built when a sandbox first needs it.", TaskInfo) },
    },
    async (call) => call.json(infoOf(await tasks.add(bodyOf(call), call.get("caller").token))),
  );

  route(
    app,
    {
      method: "get",
      path: "/v1/tasks/{id}",
      summary: "Describe a task",
      request: { params: idParams },
      responses: { 200: json("The task.", TaskInfo) },
    },
    async (call) => call.json(infoOf(await tasks.get(idOf(call), call.get("caller").token))),
  );
}

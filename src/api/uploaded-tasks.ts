import { ProctorError } from "../errors.js";
import { taskFromArchive } from "../formats/load-task.js";
import { LIMITS } from "../limits.js";
import type { Store } from "../store/store.js";
import type { Task } from "../task/task.js";
import { readArchive } from "../tree/read-archive.js";

/** How many tasks stay in memory. The rest are read from the store when asked for. */
const HELD = 16;

const missing = (id: string) =>
  new ProctorError("not_found", `There is no task ${id}. Upload it to POST /v1/tasks first.`);

/** The tasks that came over HTTP. Their files are never written to this machine's file system. */
export class UploadedTasks {
  readonly #recent = new Map<string, Promise<Task>>();

  constructor(private readonly store: Store) {}

  async add(archive: AsyncIterable<Uint8Array>, token?: string): Promise<Task> {
    const files = await readArchive(archive, LIMITS.upload);
    const task = await taskFromArchive(files);
    await this.store.saveTask(task.id, task.name, files, token);
    return this.#hold(task.id, Promise.resolve(task));
  }

  /** A named token has only those that it uploaded itself. */
  async get(id: string, token?: string): Promise<Task> {
    if (token !== undefined && !(await this.store.hasUploaded(token, id))) throw missing(id);
    return this.#hold(id, this.#recent.get(id) ?? this.#load(id));
  }

  async #load(id: string): Promise<Task> {
    const files = await this.store.taskFiles(id);
    if (!files) throw missing(id);
    return taskFromArchive(files);
  }

  #hold(id: string, task: Promise<Task>): Promise<Task> {
    this.#recent.delete(id);
    this.#recent.set(id, task);
    task.catch(() => this.#recent.delete(id));
    for (const old of [...this.#recent.keys()].slice(0, -HELD)) this.#recent.delete(old);
    return task;
  }
}

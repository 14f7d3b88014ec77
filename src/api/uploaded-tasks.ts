import { ProctorError } from "../errors.js";
import { taskFromArchive } from "../formats/load-task.js";
import { LIMITS } from "../limits.js";
import type { Store } from "../store/store.js";
import type { Task } from "../task/task.js";
import { readArchive } from "../tree/read-archive.js";
import type { Tree } from "../tree/tree.js";

interface Held {
  task: Promise<Task>;
  bytes: number;
}

const bytesOf = (files: Tree) =>
  files.reduce((sum, entry) => sum + (entry.type === "file" ? entry.size : 0), 0);

const missing = (id: string) =>
  new ProctorError("not_found", `There is no task ${id}. Upload it to POST /v1/tasks first.`);

/** The tasks that came over HTTP. Their files are never written to this machine's file system. */
export class UploadedTasks {
  /** The least recently used comes first. A task's size is 0 until it is loaded. */
  readonly #recent = new Map<string, Held>();

  constructor(private readonly store: Store) {}

  async add(archive: AsyncIterable<Uint8Array>, token?: string): Promise<Task> {
    const files = await readArchive(archive, LIMITS.upload);
    const task = await taskFromArchive(files);
    await this.store.saveTask(task.id, task.name, files, token);
    return this.#hold(task.id, { task: Promise.resolve(task), bytes: bytesOf(files) });
  }

  /** A named token has only those that it uploaded itself. */
  async get(id: string, token?: string): Promise<Task> {
    if (token !== undefined && !(await this.store.hasUploaded(token, id))) throw missing(id);
    return this.#hold(id, this.#recent.get(id) ?? this.#load(id));
  }

  #load(id: string): Held {
    const task = this.store.taskFiles(id).then((files) => {
      if (!files) throw missing(id);
      held.bytes = bytesOf(files);
      this.#trim();
      return taskFromArchive(files);
    });
    task.catch(() => this.#recent.delete(id));
    const held = { task, bytes: 0 };
    return held;
  }

  #hold(id: string, held: Held): Promise<Task> {
    this.#recent.delete(id);
    this.#recent.set(id, held);
    this.#trim();
    return held.task;
  }

  /** The latest task always stays, however large it is, because its rollouts ask for it again and again. */
  #trim(): void {
    let bytes = 0;
    for (const [index, [id, held]] of [...this.#recent].reverse().entries()) {
      bytes += held.bytes;
      if (index > 0 && (index >= LIMITS.heldTasks.count || bytes > LIMITS.heldTasks.bytes))
        this.#recent.delete(id);
    }
  }
}

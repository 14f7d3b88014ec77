import { ProctorError } from "../errors.js";
import { table } from "../format.js";
import { LIMITS } from "../limits.js";
import type { Session } from "../session/session.js";
import type { SharedItem } from "../store/records.js";
import type { Store } from "../store/store.js";
import { contentOf, findFile, type Tree } from "../tree/tree.js";

type Kind = SharedItem["kind"];

/** The file of each kind that says what it is. */
export const MAIN_FILE: Record<Kind, string> = { note: "NOTE.md", skill: "SKILL.md" };

/** The notes or the skills of a team, as one of its agents sees them. */
export class SharedItems {
  constructor(
    private readonly store: Store,
    private readonly session: Session,
    private readonly kind: Kind,
  ) {}

  async list(): Promise<SharedItem[]> {
    return (await this.store.sharedItems(this.session.team.id)).filter(({ kind }) => kind === this.kind);
  }

  async describe(): Promise<string> {
    const rows = (await this.list()).map(({ name, creator, createdAt }) => [name, creator, createdAt]);
    return rows.length > 0
      ? table([["Name", "Creator", "Created"], ...rows], [0, 1, 2])
      : `No ${this.kind}s.`;
  }

  async add(name: string, files: Tree): Promise<void> {
    const { kind, session, store } = this;
    if (!/^[\p{L}\p{N}_][\p{L}\p{N}_.-]{0,99}$/u.test(name)) {
      throw new ProctorError(
        "bad_request",
        `A ${kind}'s name is up to 100 letters, digits, dots, dashes and underscores.`,
      );
    }
    if (!findFile(files, MAIN_FILE[kind]))
      throw new ProctorError("bad_request", `A ${kind} needs a ${MAIN_FILE[kind]}.`);
    if (!session.team.mayShare())
      throw new ProctorError("too_large", `A team may share ${LIMITS.sharedItems} times at most.`);
    const item = {
      kind,
      name,
      creator: session.agentName,
      tree: await store.trees.save(files),
      createdAt: new Date().toISOString(),
    };
    if (!(await store.share(session.team.id, item))) {
      throw new ProctorError("forbidden", `The ${kind} ${name} is another agent's. Choose another name.`);
    }
    store.trace.add(session.subject, `${kind}.shared`, { name, tree: item.tree });
  }

  async files(name: string): Promise<Tree> {
    const item = (await this.list()).find((each) => each.name === name);
    if (!item) throw new ProctorError("not_found", `There is no ${this.kind} ${name}.`);
    return this.store.trees.get(item.tree);
  }

  async text(name: string): Promise<string> {
    const main = findFile(await this.files(name), MAIN_FILE[this.kind]);
    return main ? (await contentOf(main)).toString() : "";
  }
}

import type { BuiltTask } from "../session/built-task.js";
import { inContainers } from "../session/in-containers.js";
import { isBuilt, type Question, withoutContainers } from "../session/question.js";
import { Session, type SessionOptions } from "../session/session.js";
import type { Store } from "../store/store.js";
import { answerAgent } from "./agent-commands.js";

/** Opens a session for an agent. Programs in its sandbox get the `proctor` command and the task's tools. */
export function openAgentSession(
  built: BuiltTask | Question,
  options: Omit<SessionOptions, "onOpen"> & Required<Pick<SessionOptions, "sandbox">> & { store: Store },
): Promise<Session> {
  if (!isBuilt(built)) return Session.open(withoutContainers(built), options);
  const { store } = options;
  const onOpen = async (session: Session) => {
    if (session.tools) (await import("./served-tools.js")).serveToolsInside(store, session, session.tools);
    answerAgent({ store, log: built.host.log }, session);
  };
  return Session.open(inContainers(built), { ...options, onOpen });
}

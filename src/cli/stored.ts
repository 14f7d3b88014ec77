import { existsSync } from "node:fs";
import { join } from "node:path";
import { thisHost } from "../engine/host.js";
import { ProctorError } from "../errors.js";
import { dataFolder } from "../store/database.js";
import { Store } from "../store/store.js";
import { STORE_FILE } from "../task/scan-folder.js";

/** For commands that only read. It needs no engine, and makes no store. */
export async function withStore(read: (store: Store) => Promise<void>): Promise<void> {
  const folder = dataFolder(thisHost());
  if (!existsSync(join(folder, STORE_FILE))) {
    throw new ProctorError(
      "not_found",
      `There is no store in ${folder}. Go to the folder of the run, or set PROCTOR_DATA.`,
    );
  }
  const store = await Store.open(folder);
  await read(store).finally(() => store.close());
}

import type { Builder } from "../image/build-image.js";
import type { Pool } from "../sandbox/pool.js";
import type { Store } from "../store/store.js";

/** What a rollout needs of the control plane. */
export interface Facilities extends Builder {
  store: Store;
  pool: Pool;
}

import type { Migration } from "./types.js";

/** A run's summary and its budget add up what each rollout cost. Earlier rollouts have no price. */
export const addCost: Migration = async ({ schema }) => {
  await schema.alterTable("rollouts").addColumn("cost", "double precision").execute();
};

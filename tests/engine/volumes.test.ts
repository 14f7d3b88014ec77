import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { ownedLabels } from "../../src/engine/labels.js";
import { openProctor } from "../support/control-plane.js";
import { unique } from "../support/folders.js";

const { proctor, docker } = await openProctor();
const { volumes } = proctor.engine;
const named = async (name: string) =>
  (await docker.listVolumes({ filters: { name: [name] } })).Volumes.map(({ Name }) => Name);
const removeAll = async (name: string) =>
  Promise.all((await named(name)).map((each) => docker.getVolume(each).remove()));

test("a volume cannot be found until it is full, and of two fillers one wins", async () => {
  const name = `proctor-test-${unique()}`;
  let second = "";
  const first = await volumes.publish(name, async () => {
    expect(await volumes.find(name)).toBeUndefined();
    second = await volumes.publish(name, async () => {});
  });
  expect(first).toBe(second);
  expect((await named(name)).sort()).toEqual([name, second]);
  await removeAll(name);
});

test("a failed fill leaves nothing", async () => {
  const name = `proctor-test-${unique()}`;
  await expect(volumes.publish(name, () => Promise.reject(new Error("cut")))).rejects.toThrow("cut");
  expect(await named(name)).toEqual([]);
});

test("a volume that was pruned and made anew, empty, is not taken for the full one", async () => {
  const name = `proctor-test-${unique()}`;
  const content = await volumes.publish(name, async () => {});
  await docker.getVolume(content).remove();
  await docker.createVolume({ Name: content });
  expect(await volumes.find(name)).toBeUndefined();
  const again = await volumes.publish(name, async () => {});
  expect(await volumes.find(name)).toBe(again);
  await removeAll(name);
});

test("the sweep removes what a dead process half made, and not what a live one is making", async () => {
  const name = `proctor-test-${unique()}`;
  const alive = ownedLabels()["proctor.owner"];
  const owners = { alive, dead: alive.replace(/\d+$/, String(spawnSync("true").pid)) };
  for (const [state, owner] of Object.entries(owners)) {
    const Labels = { "proctor.owner": owner, "proctor.role": "holder", "proctor.content-of": name };
    await docker.createVolume({ Name: `${name}-${state}`, Labels });
    await docker.createContainer({
      name: `${name}-${state}`,
      Image: "proctor/base",
      Labels,
      NetworkDisabled: true,
    });
  }
  await proctor.engine.sweep();
  const left = await docker.listContainers({ all: true, filters: { name: [name] } });
  expect(left.flatMap(({ Names }) => Names)).toEqual([`/${name}-alive`]);
  expect(await named(name)).toEqual([`${name}-alive`]);
  await docker.getContainer(left[0].Id).remove();
  await removeAll(name);
});

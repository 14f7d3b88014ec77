"""Collects a group of rollouts of one task, with their rewards: python collect_group.py TASK AGENT [SIZE]"""

import asyncio
import sys

from proctor_client import Client


async def collect(folder: str, agent: str, size: int) -> None:
    async with Client() as client:  # PROCTOR_URL and PROCTOR_TOKEN
        task = await client.upload_task(folder)
        run = await client.start_run([task], agent=agent, repeat=size)
        await client.wait(run)
        async for rollout in client.records(run):
            if rollout["reward"] is None:  # The failure was not the agent's, so leave it out of the update.
                print(f"no reward, blame: {rollout['error']['blame']}")
                continue
            # A trainer takes rollout["messages"] and rollout["tools"] here.
            print(f"reward {rollout['reward']:g}, advantage {rollout['advantage']:+g}")


if len(sys.argv) not in (3, 4):
    sys.exit(__doc__)
asyncio.run(collect(sys.argv[1], sys.argv[2], int(sys.argv[3]) if len(sys.argv) == 4 else 8))

"""The benchmark's rollout on SWE-ReX. Prints rollouts a second. Usage: IMAGE CONCURRENCY SECONDS GRADE COMMAND..."""

import asyncio
import sys
import time

from swerex.deployment.docker import DockerDeployment
from swerex.runtime.abstract import Command, ReadFileRequest, WriteFileRequest

IMAGE, CONCURRENCY, SECONDS, GRADE, *COMMANDS = sys.argv[1:]


class OnLoopback(DockerDeployment):
    """It reaches its server by a published port, which needs a bridge. The machine's network spares it even that."""

    def _get_swerex_start_cmd(self, token: str) -> list[str]:
        return ["swerex-remote", "--host", "127.0.0.1", "--port", str(self._config.port), "--auth-token", token]


async def started() -> DockerDeployment:
    deployment = OnLoopback(image=IMAGE, pull="never", docker_args=["--network=host"])
    await deployment.start()
    return deployment


async def rollout() -> None:
    agent = await started()
    try:
        for command in COMMANDS:
            await agent.runtime.execute(Command(command=command, shell=True))
        work = await agent.runtime.read_file(ReadFileRequest(path="lines.txt"))
    finally:
        await agent.stop()
    grader = await started()
    try:
        await grader.runtime.write_file(WriteFileRequest(path="lines.txt", content=work.content))
        assert int((await grader.runtime.execute(Command(command=GRADE, shell=True))).stdout) == len(COMMANDS)
    finally:
        await grader.stop()


def work(end: float) -> int:
    count = 0
    while time.monotonic() < end:
        asyncio.run(rollout())
        count += 1
    return count


async def main() -> None:
    start = time.monotonic()
    # A thread each, as it waits for the docker command without yielding.
    counts = await asyncio.gather(*(asyncio.to_thread(work, start + float(SECONDS)) for _ in range(int(CONCURRENCY))))
    print(sum(counts) / (time.monotonic() - start))


asyncio.run(main())

"""What the backends for Inspect and Harbor share: a connection to a server, and the builds of this process."""

from __future__ import annotations

import asyncio
import copy
import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from .client import Client
from .local_server import find_server
from .sandbox_schemas import BuiltCompose

logger = logging.getLogger("proctor_client")

# Docker leaves a container unlimited, and Proctor never does. These are the limits of its own Harbor tasks.
DEFAULT_LIMITS = {"memory": "2g", "pids": 2048}
# A tool removes its sandboxes itself. This is for one that was killed, on a server that lives on.
TTL = 24 * 3600
MOST_OUTPUT = 16 << 20
IDLE_COMMAND = ["sh", "-c", "sleep infinity"]


class Backend:
    """One for each event loop, because a client's connections belong to a loop."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._builds: dict[str, asyncio.Task[BuiltCompose]] = {}

    async def build(self, folder: Path, texts: Sequence[str], env: Mapping[str, str]) -> BuiltCompose:
        """Builds a compose project once. Each container that the project leaves online has the network `open`."""
        whole = "\n".join(texts)
        # As with Compose, the files can read this machine's variables. Only those that they name are sent.
        words = set(re.findall(r"\w+", whole))
        variables = {name: value for name, value in {**os.environ, **env}.items() if name in words}
        needs_files = bool(words & {"build", "volumes", "env_file"}) or (folder / ".env").is_file()
        key = json.dumps([str(folder), texts, variables])

        async def build() -> BuiltCompose:
            try:
                built = await self.client.build_compose(
                    folder if needs_files else None, text=texts, env=variables, network="open", on_log=logger.info
                )
            except BaseException:
                del self._builds[key]
                raise
            for warning in built["warnings"]:
                logger.warning(warning)
            return built

        if key not in self._builds:
            self._builds[key] = asyncio.ensure_future(build())
        return copy.deepcopy(await asyncio.shield(self._builds[key]))


_backends: dict[asyncio.AbstractEventLoop, Backend] = {}


async def connect() -> Backend:
    loop = asyncio.get_running_loop()
    if loop not in _backends:
        server = await asyncio.to_thread(find_server)
        for closed in [each for each in _backends if each.is_closed()]:
            del _backends[closed]
        if loop not in _backends:
            _backends[loop] = Backend(Client(server.url, server.token))
    return _backends[loop]


def one_service(name: str, **fields: object) -> str:
    """The text of a compose file that has one service. JSON is YAML too."""
    return json.dumps({"services": {name: fields}})

"""A live sandbox, and a live bridge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Union

from .container import Container
from .sandbox_schemas import SandboxInfo, SnapshotInfo
from .schemas import Attempt
from .transport import ProctorError, Transport, given, segment

Network = Union[str, Mapping[str, Sequence[str]]]
GONE = ("not_found", "sandbox_lost")


async def _remove(transport: Transport, route: str) -> None:
    try:
        await transport.json("DELETE", route)
    except ProctorError as error:
        if error.code not in GONE:
            raise


class Sandbox(Container):
    """One running container, with its services. `async with` removes it at the end."""

    def __init__(self, transport: Transport, info: SandboxInfo) -> None:
        super().__init__(transport, info["id"])
        self.id: str = info["id"]
        self.prompt: str | None = info.get("prompt")
        self.user: str = info["user"]
        self.cwd: str = info["cwd"]
        self.info: SandboxInfo = info
        """Its expiry, labels, network, services and limits, as the server last gave them."""

    @property
    def mcp_url(self) -> str:
        """Where its tools are, over streamable HTTP."""
        return f"{self._transport.url}/v1/{self._route}/mcp"

    def service(self, name: str) -> Container:
        """The container of one of its services."""
        return Container(self._transport, self.id, name)

    async def update(
        self, *, ttl: float | None = None, network: Network | None = None, service: str | None = None
    ) -> SandboxInfo:
        """Gives it a new time to live, counted from now, or gives it or a service another network."""
        changes = given(ttl=ttl, network=network, service=service)
        info: SandboxInfo = await self._transport.json("PATCH", self._route, json=changes)
        self.info = info
        return info

    async def grade(self, *, answer: str | None = None, message: str | None = None) -> Attempt:
        """Grades the worktree as it is now, in another container. The sandbox lives on."""
        attempt: Attempt = await self._call("POST", "grade", json=given(answer=answer, message=message))
        return attempt

    async def fork(self, count: int = 1, *, ttl: float | None = None) -> list[Sandbox]:
        """Independent sandboxes with this one's files, and none of its processes."""
        made = await self._call("POST", "fork", json=given(count=count, ttl=ttl))
        return [Sandbox(self._transport, info) for info in made["sandboxes"]]

    async def snapshot(self, name: str | None = None) -> SnapshotInfo:
        """Saves its files and those of its services on the server, until the snapshot is deleted."""
        info: SnapshotInfo = await self._call("POST", "snapshots", json=given(name=name))
        return info

    async def create_token(self) -> str:
        """A token for an outside agent, which opens `mcp_url` alone. It replaces any earlier one."""
        return str((await self._call("POST", "token"))["token"])

    async def revoke_token(self) -> None:
        await self._call("DELETE", "token")

    async def ended(self) -> None:
        """Waits until it is closed, expires or is lost."""
        try:
            while not (await self._call("GET", "ended"))["ended"]:
                pass
        except ProctorError as error:
            if error.code not in GONE:
                raise

    async def close(self) -> None:
        """Removes it, unless it is gone already."""
        await _remove(self._transport, self._route)

    async def __aenter__(self) -> Sandbox:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Bridge:
    """A container that runs an image's stdio MCP server. `async with` removes it at the end."""

    def __init__(self, transport: Transport, info: Mapping[str, Any]) -> None:
        self.id: str = info["id"]
        self.image: str = info["image"]
        self._transport = transport
        self._route = f"bridges/{segment(self.id)}"
        self.mcp_url = f"{transport.url}/v1/{self._route}/mcp"

    async def close(self) -> None:
        await _remove(self._transport, self._route)

    async def __aenter__(self) -> Bridge:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

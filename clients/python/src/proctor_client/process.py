"""A running command."""

from __future__ import annotations

import base64
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from typing import Any, Literal

from .sandbox_schemas import Exit
from .transport import CONNECTION_FAILED, Content, ProctorError, Transport, body_of, segment

Stream = Literal["stdout", "stderr"]


class Process:
    """A connection to a command. Closing it kills the command, unless that runs in the background.

    A command whose output nobody reads will wait, so read `output()` while you write much to it.
    """

    def __init__(
        self,
        transport: Transport,
        route: str,
        query: Mapping[str, Any],
        started: Mapping[str, str],
        events: AsyncGenerator[tuple[str, Any], None],
    ) -> None:
        self.id = started["id"]
        self.offset = 0
        """For a background process, the offset after the last output. Attach there to go on without repeats."""
        self._transport = transport
        self._route = f"{route}/processes/{segment(self.id)}"
        self._query = query
        self._events = events
        self._exit: Exit | None = None

    async def read(self) -> tuple[Stream, bytes] | None:
        """The next piece of output with the name of its stream, or None once the command has ended."""
        async for event, said in self._events:
            if event == "exit":
                self._exit = said
            elif event in ("stdout", "stderr"):
                data = base64.b64decode(said["data"])
                self.offset = said.get("offset", self.offset) + len(data)
                return ("stdout" if event == "stdout" else "stderr"), data
        return None

    async def output(self) -> AsyncIterator[tuple[Stream, bytes]]:
        """The rest of the output, as it comes."""
        while piece := await self.read():
            yield piece

    async def wait(self) -> Exit:
        """Discards the rest of the output, and returns how the command ended."""
        while await self.read():
            pass
        if self._exit is None:
            raise ProctorError(CONNECTION_FAILED, "The command's stream ended before the command did.")
        return self._exit

    async def write(self, content: Content, *, end: bool = False) -> None:
        """Adds to the command's input. With `end`, the input is then closed."""
        params = {**self._query, "end": end}
        await self._transport.json("POST", f"{self._route}/stdin", params=params, content=body_of(content))

    async def signal(self, name: str) -> None:
        """Signals its process group. In a terminal, SIGINT, SIGQUIT and SIGTSTP go to the foreground job."""
        await self._transport.json("POST", f"{self._route}/signal", params=self._query, json={"signal": name})

    async def resize(self, rows: int, cols: int) -> None:
        size = {"rows": rows, "cols": cols}
        await self._transport.json("POST", f"{self._route}/resize", params=self._query, json=size)

    async def kill(self) -> None:
        """Ends the command's whole tree."""
        await self._transport.json("DELETE", self._route, params=self._query)

    async def close(self) -> None:
        await self._events.aclose()

    async def __aenter__(self) -> Process:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class ClippedOutput:
    """Keeps the head and the tail of a stream of any length, as the server does."""

    def __init__(self, limit: int) -> None:
        self._half = limit // 2
        self._kept = bytearray()
        self.left_out = 0

    def add(self, data: bytes) -> None:
        self._kept += data
        excess = len(self._kept) - 2 * self._half
        if excess > 0:
            del self._kept[self._half : self._half + excess]
            self.left_out += excess

    def render(self, encoding: str | None) -> str:
        if encoding == "base64":
            return base64.b64encode(self._kept).decode()
        mark = f"\n[... {self.left_out} bytes left out ...]\n".encode() if self.left_out else b""
        return (self._kept[: self._half] + mark + self._kept[self._half :]).decode(errors="replace")

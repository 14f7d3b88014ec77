"""Commands, files and ports of one container: a sandbox's own, or a service's."""

from __future__ import annotations

import asyncio
import base64
import os
import tempfile
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from .folders import pack_folder, unpack_folder
from .process import ClippedOutput, Process
from .sandbox_schemas import ExecResult, FileEntry, ProcessInfo
from .transport import CONNECTION_FAILED, Content, ProctorError, Transport, body_of, given, segment

MIB = 1 << 20


def _command(
    command: str | Sequence[str], env: Mapping[str, str] | None, tty: bool | tuple[int, int] | None, **rest: Any
) -> dict[str, Any]:
    return given(
        command=command if isinstance(command, str) else list(command),
        env=None if env is None else dict(env),
        tty={"rows": tty[0], "cols": tty[1]} if isinstance(tty, tuple) else tty,
        **rest,
    )


class Container:
    """A command is a line for the shell, or a list of arguments. `tty` is True, or the rows and the columns.

    A relative path starts at the working folder. Files are reached with the rights of `user`, or of the container's.
    """

    def __init__(self, transport: Transport, sandbox: str, service: str | None = None) -> None:
        self._transport = transport
        self._route = f"sandboxes/{segment(sandbox)}"
        self._service = service

    def _query(self, **fields: Any) -> dict[str, Any]:
        return given(service=self._service, **fields)

    async def _call(self, method: str, end: str, query: Mapping[str, Any] | None = None, **request: Any) -> Any:
        return await self._transport.json(method, f"{self._route}/{end}", params=self._query(**query or {}), **request)

    async def exec(
        self,
        command: str | Sequence[str],
        *,
        timeout: float | None = None,
        stdin: str | Content | None = None,
        cwd: str | None = None,
        env: Mapping[str, str] | None = None,
        user: str | None = None,
        tty: bool | tuple[int, int] | None = None,
        keep: int | None = None,
        encoding: Literal["utf8", "base64"] | None = None,
    ) -> ExecResult:
        """Runs a command to its end. One that fails is a result. Cancelling kills it.

        `stdin` can have any size. `keep` is the bytes to keep of each output, and with `base64` those are exact.
        """
        body = _command(command, env, tty, timeout=timeout, cwd=cwd, user=user)
        if stdin is not None and not (isinstance(stdin, str) and len(stdin) <= MIB and encoding != "base64"):
            return await self._collect(body, stdin, keep or MIB, encoding)
        result: ExecResult = await self._call(
            "POST", "exec", json=body | given(stdin=stdin, keep=keep, encoding=encoding)
        )
        return result

    async def _collect(self, body: dict[str, Any], stdin: Content, keep: int, encoding: str | None) -> ExecResult:
        """Input and output travel at once, because a command may not read more until its output is taken."""
        outputs = {"stdout": ClippedOutput(keep), "stderr": ClippedOutput(keep)}
        async with await self._connect("POST", "processes", json=body) as process:

            async def gather() -> None:
                async for name, data in process.output():
                    outputs[name].add(data)

            tasks = [asyncio.ensure_future(each) for each in (process.write(stdin, end=True), gather())]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            return {
                **await process.wait(),
                "stdout": outputs["stdout"].render(encoding),
                "stderr": outputs["stderr"].render(encoding),
                "truncated": any(output.left_out for output in outputs.values()),
            }

    async def _connect(self, method: str, end: str, offset: int | None = None, **request: Any) -> Process:
        events = self._transport.events(method, f"{self._route}/{end}", params=self._query(offset=offset), **request)
        async for _, started in events:
            process = Process(self._transport, self._route, self._query(), started, events)
            process.offset = offset or 0
            return process
        raise ProctorError(CONNECTION_FAILED, "The command's stream ended before the command started.")

    async def spawn(
        self,
        command: str | Sequence[str],
        *,
        timeout: float | None = None,
        cwd: str | None = None,
        env: Mapping[str, str] | None = None,
        user: str | None = None,
        tty: bool | tuple[int, int] | None = None,
    ) -> Process:
        """Starts a command with its streams open. Closing the result kills it."""
        body = _command(command, env, tty, timeout=timeout, cwd=cwd, user=user)
        return await self._connect("POST", "processes", json=body)

    async def start_process(
        self,
        command: str | Sequence[str],
        *,
        timeout: float | None = None,
        cwd: str | None = None,
        env: Mapping[str, str] | None = None,
        user: str | None = None,
        tty: bool | tuple[int, int] | None = None,
    ) -> ProcessInfo:
        """Starts a command in the background, where it outlives every connection. It has no timeout by default."""
        body = _command(command, env, tty, timeout=timeout, cwd=cwd, user=user, background=True)
        info: ProcessInfo = await self._call("POST", "processes", json=body)
        return info

    async def processes(self) -> list[ProcessInfo]:
        """The background processes that are running, and the latest that have ended, oldest first."""
        return list((await self._call("GET", "processes"))["items"])

    async def attach(self, process: str, *, offset: int = 0) -> Process:
        """Connects to a background process, and first gets the output that is still kept after `offset`."""
        return await self._connect("GET", f"processes/{segment(process)}/output", offset)

    async def end_processes(self, peek: Sequence[str] = ()) -> dict[str, bytes | None]:
        """Kills every process. It returns those of the files in `peek` that are small, and None for missing ones."""
        files = await self._call("POST", "end-processes", json={"peek": list(peek)})
        return {path: None if text is None else base64.b64decode(text) for path, text in files.items()}

    def stream(self, path: str, *, user: str | None = None, limit: int | None = None) -> AsyncIterator[bytes]:
        """A file's bytes as they come. A file that has more than `limit` is refused."""
        return self._transport.stream(f"{self._route}/files", self._query(path=path, user=user, limit=limit))

    async def read(self, path: str, *, user: str | None = None, limit: int | None = None) -> bytes:
        return b"".join([chunk async for chunk in self.stream(path, user=user, limit=limit)])

    async def write(self, path: str, content: str | bytes | Content, *, user: str | None = None) -> None:
        """Makes the folders on the way. The old content stands until all of the new has arrived."""
        await self._call("PUT", "files", {"path": path, "user": user}, content=body_of(content))

    async def entries(self, folder: str, *, user: str | None = None) -> list[FileEntry]:
        """The entries of one folder, sorted by name."""
        return list((await self._call("GET", "entries", {"path": folder, "user": user}))["items"])

    async def remove(self, path: str, *, recursive: bool = False, user: str | None = None) -> None:
        """Removes a file, a link or an empty folder. With `recursive`, it removes a folder with all that is in it."""
        await self._call("DELETE", "files", {"path": path, "recursive": recursive, "user": user})

    def pack(self, folder: str, *, user: str | None = None, skip: Sequence[str] = ()) -> AsyncIterator[bytes]:
        """A tar of a folder's files, folders and links, without the names in `skip`."""
        return self._transport.stream(f"{self._route}/archive", self._query(path=folder, user=user, skip=list(skip)))

    async def unpack(self, folder: str, archive: Content, *, user: str | None = None, owner: str | None = None) -> None:
        """Lays a plain tar over a folder. No entry can reach outside it. With an `owner`, root does the work."""
        await self._call("PUT", "archive", {"path": folder, "user": user, "owner": owner}, content=body_of(archive))

    async def upload(self, local: str | os.PathLike[str], folder: str, *, user: str | None = None) -> None:
        """Copies the contents of a folder of this machine into a folder of the container."""
        await self.unpack(folder, await asyncio.to_thread(pack_folder, Path(local)), user=user)

    async def download(self, folder: str, local: str | os.PathLike[str], *, user: str | None = None) -> list[str]:
        """Copies the contents of a folder of the container into a folder of this machine.

        It leaves out each link that is absolute or has `..`, and returns their paths.
        """
        with tempfile.SpooledTemporaryFile(16 * MIB) as archive:
            async for chunk in self.pack(folder, user=user):
                archive.write(chunk)
            archive.seek(0)
            return await asyncio.to_thread(unpack_folder, archive, Path(local))

    def port_url(self, port: int) -> str:
        """Where an HTTP or WebSocket server inside is reached. A request needs the client's `headers`."""
        target = segment(f"{self._service}:{port}") if self._service else port
        return f"{self._transport.url}/v1/{self._route}/ports/{target}/"

    async def create_link(self, port: int, *, ttl: float | None = None) -> str:
        """An address at which a browser reaches one port without a token, for `ttl` seconds or an hour."""
        made = await self._call("POST", "links", json=self._query(port=port, ttl=ttl))
        return f"{self._transport.url}{made['path']}"

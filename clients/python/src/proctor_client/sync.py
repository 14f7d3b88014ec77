"""The same client for code that is not async. Each call runs on an event loop in a thread of the client's own."""

from __future__ import annotations

import asyncio
import functools
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from .client import Client
from .container import Container
from .process import Process
from .sandbox import Bridge, Sandbox
from .sandbox_schemas import SandboxInfo
from .transport import ProctorError

if TYPE_CHECKING:
    from typing_extensions import Concatenate, ParamSpec, Self

    P = ParamSpec("P")

R = TypeVar("R")
Inner = TypeVar("Inner")
ContainerKind = TypeVar("ContainerKind", bound=Container)


class _Blocking(Generic[Inner]):
    def __init__(self, inner: Inner, loop: asyncio.AbstractEventLoop) -> None:
        self._inner = inner
        self._loop = loop

    def _wait(self, start: Callable[[], Awaitable[R]]) -> R:
        async def run() -> R:
            return await start()

        if self._loop.is_closed():
            raise ProctorError("bad_request", "This client has been closed.")
        future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            return future.result()
        finally:
            # After Ctrl-C, this hangs up, which kills a command.
            future.cancel()

    def _wrapped(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._wrapped(each) for each in value]
        wrapper = _WRAPPERS.get(type(value))
        return wrapper(value, self._loop) if wrapper else value


@overload
def _blocking(
    method: Callable[Concatenate[Any, P], Awaitable[Sandbox]],
) -> Callable[Concatenate[Any, P], SyncSandbox]: ...
@overload
def _blocking(
    method: Callable[Concatenate[Any, P], Awaitable[list[Sandbox]]],
) -> Callable[Concatenate[Any, P], list[SyncSandbox]]: ...
@overload
def _blocking(
    method: Callable[Concatenate[Any, P], Awaitable[Process]],
) -> Callable[Concatenate[Any, P], SyncProcess]: ...
@overload
def _blocking(
    method: Callable[Concatenate[Any, P], Awaitable[Bridge]],
) -> Callable[Concatenate[Any, P], SyncBridge]: ...
@overload
def _blocking(method: Callable[Concatenate[Any, P], Awaitable[R]]) -> Callable[Concatenate[Any, P], R]: ...
def _blocking(method: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: _Blocking[Any], *args: Any, **kwargs: Any) -> Any:
        return self._wrapped(self._wait(lambda: method(self._inner, *args, **kwargs)))

    return call


def _iterating(method: Callable[Concatenate[Any, P], AsyncIterator[R]]) -> Callable[Concatenate[Any, P], Iterator[R]]:
    @functools.wraps(method)
    def call(self: _Blocking[Any], /, *args: P.args, **kwargs: P.kwargs) -> Iterator[R]:
        # The event loop closes an async generator that is dropped early.
        items = method(self._inner, *args, **kwargs)
        try:
            while True:
                yield self._wait(items.__anext__)
        except StopAsyncIteration:
            return

    return call


class _Closing:
    if TYPE_CHECKING:
        close: Any

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _attribute(name: str) -> Any:
    return property(lambda self: getattr(self._inner, name))


class SyncProcess(_Blocking[Process], _Closing):
    """`Process`, with methods that block."""

    id: str = _attribute("id")
    offset: int = _attribute("offset")
    read = _blocking(Process.read)
    output = _iterating(Process.output)
    wait = _blocking(Process.wait)
    write = _blocking(Process.write)
    signal = _blocking(Process.signal)
    resize = _blocking(Process.resize)
    kill = _blocking(Process.kill)
    close = _blocking(Process.close)


class SyncContainer(_Blocking[ContainerKind]):
    """`Container`, with methods that block."""

    exec = _blocking(Container.exec)
    spawn = _blocking(Container.spawn)
    start_process = _blocking(Container.start_process)
    processes = _blocking(Container.processes)
    attach = _blocking(Container.attach)
    end_processes = _blocking(Container.end_processes)
    stream = _iterating(Container.stream)
    read = _blocking(Container.read)
    write = _blocking(Container.write)
    entries = _blocking(Container.entries)
    remove = _blocking(Container.remove)
    pack = _iterating(Container.pack)
    unpack = _blocking(Container.unpack)
    upload = _blocking(Container.upload)
    download = _blocking(Container.download)
    create_link = _blocking(Container.create_link)

    def port_url(self, port: int) -> str:
        return self._inner.port_url(port)


class SyncSandbox(SyncContainer[Sandbox], _Closing):
    """`Sandbox`, with methods that block. `with` removes it at the end."""

    id: str = _attribute("id")
    prompt: str | None = _attribute("prompt")
    user: str = _attribute("user")
    cwd: str = _attribute("cwd")
    info: SandboxInfo = _attribute("info")
    mcp_url: str = _attribute("mcp_url")
    update = _blocking(Sandbox.update)
    grade = _blocking(Sandbox.grade)
    fork = _blocking(Sandbox.fork)
    snapshot = _blocking(Sandbox.snapshot)
    create_token = _blocking(Sandbox.create_token)
    revoke_token = _blocking(Sandbox.revoke_token)
    ended = _blocking(Sandbox.ended)
    close = _blocking(Sandbox.close)

    def service(self, name: str) -> SyncContainer[Container]:
        return SyncContainer(self._inner.service(name), self._loop)


class SyncBridge(_Blocking[Bridge], _Closing):
    """`Bridge`, with methods that block."""

    id: str = _attribute("id")
    image: str = _attribute("image")
    mcp_url: str = _attribute("mcp_url")
    close = _blocking(Bridge.close)


_WRAPPERS: dict[type, type[_Blocking[Any]]] = {Process: SyncProcess, Sandbox: SyncSandbox, Bridge: SyncBridge}


class SyncClient(_Blocking[Client], _Closing):
    """`Client`, with methods that block. Threads can share one, but a forked process needs its own.

    with SyncClient() as client, client.start_sandbox(image="proctor/base") as sandbox:
        print(sandbox.exec("echo hello")["stdout"])
    """

    def __init__(self, url: str | None = None, token: str | None = None, *, retries: int = 4) -> None:
        super().__init__(Client(url, token, retries=retries), asyncio.new_event_loop())
        self._thread = threading.Thread(target=self._loop.run_forever, name="proctor-client", daemon=True)
        self._thread.start()

    headers: dict[str, str] = _attribute("headers")
    upload_task = _blocking(Client.upload_task)
    upload_tasks = _blocking(Client.upload_tasks)
    grade = _blocking(Client.grade)
    regrade = _blocking(Client.regrade)
    compare = _blocking(Client.compare)
    task = _blocking(Client.task)
    build_image = _blocking(Client.build_image)
    build_compose = _blocking(Client.build_compose)
    start_sandbox = _blocking(Client.start_sandbox)
    find_sandbox = _blocking(Client.find_sandbox)
    sandboxes = _iterating(Client.sandboxes)
    snapshots = _iterating(Client.snapshots)
    delete_snapshot = _blocking(Client.delete_snapshot)
    start_bridge = _blocking(Client.start_bridge)
    workers = _iterating(Client.workers)
    tokens = _iterating(Client.tokens)
    create_token = _blocking(Client.create_token)
    revoke_token = _blocking(Client.revoke_token)
    start_run = _blocking(Client.start_run)
    run = _blocking(Client.run)
    runs = _iterating(Client.runs)
    state = _blocking(Client.state)
    cancel = _blocking(Client.cancel)
    resume = _blocking(Client.resume)
    wait = _blocking(Client.wait)
    events = _iterating(Client.events)
    rollouts = _iterating(Client.rollouts)
    rollout = _blocking(Client.rollout)
    trajectory = _blocking(Client.trajectory)
    trace = _iterating(Client.trace)
    attempts = _iterating(Client.attempts)
    leaderboard = _blocking(Client.leaderboard)
    supply = _blocking(Client.supply)
    export = _iterating(Client.export)
    records = _iterating(Client.records)

    def close(self) -> None:
        """Closes its connections, and cancels the calls of other threads. Runs and sandboxes live on."""

        async def finish() -> None:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)
            await self._loop.shutdown_asyncgens()
            await self._inner.close()

        if self._loop.is_closed():
            return
        self._wait(finish)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

"""Requests to one server: its address, its errors, and what may be tried again."""

from __future__ import annotations

import asyncio
import random
import re
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import Any, Union
from urllib.parse import quote, urlsplit

import httpx
from httpx_sse import EventSource

TRANSIENT = (429, 502, 503, 504)
CONNECTION_FAILED = "connection_failed"

Content = Union[str, bytes, Iterable[bytes], AsyncIterable[bytes]]


class ProctorError(Exception):
    """`code` is the server's, or `connection_failed` if its answer did not come, was cut or was not Proctor's."""

    def __init__(self, code: str, message: str, status: int | None = None) -> None:
        super().__init__(code, message, status)
        self.code = code
        self.message = message
        self.status = status

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def segment(name: str) -> str:
    """An id as one part of a path, whatever it holds."""
    if name in ("", ".", ".."):
        raise ProctorError("bad_request", f"{name!r} is not an id.")
    return quote(name, safe="")


def given(**fields: Any) -> dict[str, Any]:
    """The fields that are set. The server has the defaults."""
    return {name: value for name, value in fields.items() if value is not None}


def body_of(content: Content) -> str | bytes | AsyncIterable[bytes]:
    """A request's body. An iterable that may block, such as an open file, is read in a thread."""
    if isinstance(content, (str, bytes, AsyncIterable)):
        return content
    if isinstance(content, (bytearray, memoryview)):
        return bytes(content)
    read = getattr(content, "read", None)
    chunks = iter(lambda: read(1 << 20), b"") if read else iter(content)

    async def each() -> AsyncIterator[bytes]:
        while (chunk := await asyncio.to_thread(next, chunks, None)) is not None:
            yield chunk

    return each()


def _refusal(response: httpx.Response) -> ProctorError:
    try:
        error = response.json()["error"]
        return ProctorError(error["code"], error["message"], response.status_code)
    except (ValueError, KeyError, TypeError):
        message = f"The server answered {response.status_code}: {response.text[:200]}"
        return ProctorError(CONNECTION_FAILED, message, response.status_code)


class Transport:
    def __init__(self, url: str, token: str, retries: int) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.query:
            raise ProctorError("bad_request", "The server's URL must be like http://127.0.0.1:7100.")
        if not re.fullmatch(r"[!-~]+", token):
            message = (
                "Give the server's token, which is printable ASCII without spaces, as `token` or in PROCTOR_TOKEN."
            )
            raise ProctorError("unauthorized", message)
        self.url = url.rstrip("/")
        self.retries = retries
        self.headers = {"Authorization": f"Bearer {token}"}
        # A proxy that the variables name must not be sent this machine's own token.
        self._trusts_env = parts.hostname not in ("localhost", "127.0.0.1", "::1")
        self._tls = httpx.create_ssl_context(trust_env=self._trusts_env)
        self._all: list[httpx.AsyncClient] = []
        self._idle: list[httpx.AsyncClient] = []
        self._is_closed = False

    @contextmanager
    def _connection(self) -> Iterator[httpx.AsyncClient]:
        """Lends a client with one connection. A pool of httpx would poll all of its connections for every request."""
        if self._is_closed:
            raise ProctorError("bad_request", "This client has been closed.")
        if not self._idle:
            # A build or a command takes as long as it takes.
            timeout = httpx.Timeout(None, connect=30)
            made = httpx.AsyncClient(
                headers=self.headers, timeout=timeout, verify=self._tls, trust_env=self._trusts_env
            )
            self._all.append(made)
            self._idle.append(made)
        http = self._idle.pop()
        try:
            yield http
        finally:
            self._idle.append(http)

    async def close(self) -> None:
        self._is_closed = True
        while self._all:
            await self._all.pop().aclose()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except httpx.RequestError as cause:
            raise ProctorError(CONNECTION_FAILED, f"No whole answer came from {self.url}: {cause!r}") from cause

    async def pause(self, tries: int, asked: str = "") -> None:
        seconds = min(max(int(asked) if asked.isdecimal() else 0, 0.25 * 2**tries), 30)
        await asyncio.sleep(seconds * random.uniform(1, 1.5))

    async def _send(self, http: httpx.AsyncClient, request: httpx.Request, is_safe: bool) -> httpx.Response:
        tries = 0
        while True:
            asked = ""
            try:
                with self._explained():
                    response = await http.send(request, stream=True)
                    if response.is_success:
                        return response
                    await response.aread()
                asked = response.headers.get("Retry-After", "")
                raise _refusal(response)
            except ProctorError as error:
                if not is_safe or error.status not in (None, *TRANSIENT) or tries >= self.retries:
                    raise
            await self.pause(tries, asked)
            tries += 1

    @asynccontextmanager
    async def open(
        self, method: str, route: str, *, is_safe: bool = False, **request: Any
    ) -> AsyncIterator[httpx.Response]:
        """A successful answer, whose body is yet to be read. Only a GET is tried again, unless `is_safe`."""
        with self._connection() as http:
            built = http.build_request(method, f"{self.url}/v1/{route}", **request)
            response = await self._send(http, built, is_safe or method == "GET")
            try:
                with self._explained():
                    yield response
            finally:
                await response.aclose()

    async def json(self, method: str, route: str, **request: Any) -> Any:
        async with self.open(method, route, **request) as response:
            await response.aread()
        try:
            return None if response.status_code == 204 else response.json()
        except ValueError as cause:
            raise ProctorError(CONNECTION_FAILED, f"{self.url} did not answer in JSON.") from cause

    async def stream(self, route: str, params: Mapping[str, Any]) -> AsyncIterator[bytes]:
        """An answer's bytes as they come. It raises if they stop short."""
        async with self.open("GET", route, params=params) as response:
            async for chunk in response.aiter_bytes():
                yield chunk

    async def events(self, method: str, route: str, **request: Any) -> AsyncGenerator[tuple[str, Any], None]:
        """Each server-sent event's name and data. An event `error` is raised."""
        async with self.open(method, route, headers={"Accept": "text/event-stream"}, **request) as response:
            async for sent in EventSource(response).aiter_sse():
                # The parser gives an empty event for each comment that keeps the stream alive.
                if not sent.data:
                    continue
                said = sent.json()
                if sent.event == "error":
                    raise ProctorError(said["error"]["code"], said["error"]["message"])
                yield sent.event, said

    async def items(self, route: str, query: Mapping[str, Any]) -> AsyncIterator[Any]:
        """Every item of a list, a page at a time."""
        cursor = None
        while True:
            page = await self.json("GET", route, params=given(**query, cursor=cursor))
            for item in page["items"]:
                yield item
            cursor = page.get("next")
            if cursor is None:
                return

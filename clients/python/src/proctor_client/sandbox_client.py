"""The methods of a client that concern images, sandboxes, snapshots and bridges."""

from __future__ import annotations

import asyncio
import json
import os
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .folders import pack_folder
from .sandbox import Bridge, Network, Sandbox
from .sandbox_schemas import BuiltCompose, Placement, SnapshotInfo
from .schemas import Task
from .transport import CONNECTION_FAILED, ProctorError, Transport, given, segment


def id_of(task: Task | str) -> str:
    return task if isinstance(task, str) else task["id"]


def _pairs(values: Mapping[str, str] | None) -> list[str]:
    return [f"{name}={value}" for name, value in (values or {}).items()]


class SandboxClient:
    _transport: Transport

    async def _build(self, route: str, on_log: Callable[[str], object] | None, **request: Any) -> Any:
        built = None
        async for event, said in self._transport.events("POST", route, **request):
            if event == "built":
                built = said
            elif event == "log" and on_log:
                on_log(said["line"])
        if built is None:
            raise ProctorError(CONNECTION_FAILED, "The build's stream ended before the build did.")
        return built

    async def build_image(
        self,
        context: str | os.PathLike[str] | bytes,
        *,
        dockerfile: str | None = None,
        target: str | None = None,
        args: Mapping[str, str] | None = None,
        timeout: float | None = None,
        on_log: Callable[[str], object] | None = None,
    ) -> str:
        """Builds the Dockerfile of a folder or of a tar, unless that was done before, and returns the image's name."""
        archive = context if isinstance(context, bytes) else await asyncio.to_thread(pack_folder, Path(context))
        params = given(dockerfile=dockerfile, target=target, arg=_pairs(args), timeout=timeout)
        return str((await self._build("images", on_log, params=params, content=archive))["image"])

    async def build_compose(
        self,
        folder: str | os.PathLike[str] | None,
        *,
        text: str | Sequence[str] | None = None,
        main: str | None = None,
        env: Mapping[str, str] | None = None,
        network: Network | None = None,
        on_log: Callable[[str], object] | None = None,
    ) -> BuiltCompose:
        """Builds the images of a compose project. Pass the result's `settings` to `start_sandbox`."""
        options = {".proctor-compose.json": json.dumps(given(text=text, main=main, env=env, network=network)).encode()}
        archive = await asyncio.to_thread(pack_folder, None if folder is None else Path(folder), options)
        built: BuiltCompose = await self._build("compose", on_log, content=archive)
        return built

    async def start_sandbox(
        self,
        /,
        task: Task | str | None = None,
        *,
        row: str | int | None = None,
        image: str | None = None,
        snapshot: str | None = None,
        env: Mapping[str, str] | None = None,
        cpus: float | None = None,
        memory: int | str | None = None,
        user: str | None = None,
        cwd: str | None = None,
        labels: Mapping[str, str] | None = None,
        services: Mapping[str, Mapping[str, Any]] | None = None,
        network: str | Mapping[str, Sequence[str]] | None = None,
        reuse: bool | None = None,
        ttl: float | None = None,
        **more: Any,
    ) -> Sandbox:
        """Starts a sandbox from a task, an image or a snapshot. `more` takes the route's other fields."""
        body = given(
            task=task and id_of(task),
            row=row,
            image=image,
            snapshot=snapshot,
            env=env and dict(env),
            cpus=cpus,
            memory=memory,
            user=user,
            cwd=cwd,
            labels=labels,
            services=services,
            network=network,
            reuse=reuse,
            ttl=ttl,
            **more,
        )
        return Sandbox(self._transport, await self._transport.json("POST", "sandboxes", json=body))

    async def find_sandbox(self, sandbox: str) -> Sandbox:
        return Sandbox(self._transport, await self._transport.json("GET", f"sandboxes/{segment(sandbox)}"))

    def sandboxes(self, *, labels: Mapping[str, str] | None = None) -> AsyncIterator[Placement]:
        """The live sandboxes and bridges that have all of some labels, newest first."""
        return self._transport.items("sandboxes", {"label": _pairs(labels)})

    def snapshots(self) -> AsyncIterator[SnapshotInfo]:
        """Newest first."""
        return self._transport.items("snapshots", {})

    async def delete_snapshot(self, snapshot: str) -> None:
        """Deletes a snapshot by its id or its name. Sandboxes that were started from it go on."""
        await self._transport.json("DELETE", f"snapshots/{segment(snapshot)}")

    async def start_bridge(self, /, image: str | None = None, **settings: Any) -> Bridge:
        """Starts a container for an image's stdio MCP server. `settings` are the route's other fields."""
        return Bridge(
            self._transport, await self._transport.json("POST", "bridges", json=given(image=image, **settings))
        )

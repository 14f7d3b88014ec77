"""Inspect's sandbox type `proctor`. Its configuration is a compose file, a Dockerfile or the name of an image."""

from __future__ import annotations

import asyncio
import errno
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, overload

from inspect_ai.util import (
    ComposeConfig,
    ExecResult,
    OutputLimitExceededError,
    SandboxConnection,
    SandboxEnvironment,
    SandboxEnvironmentConfigType,
    SandboxEnvironmentLimits,
    SandboxTimeoutError,
    SandboxUnavailableError,
    SandboxUserUnsupportedError,
    is_dockerfile,
    sandboxenv,
)

from .backend import DEFAULT_LIMITS, IDLE_COMMAND, MOST_OUTPUT, TTL, connect, one_service
from .local_server import find_server
from .sandbox import Sandbox
from .sandbox_schemas import BuiltCompose
from .transport import ProctorError

DEFAULT_IMAGE = "proctor/base"
LABELS = {"proctor.tool": "inspect"}
LARGEST_FILE = 1 << 30


async def _build(config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]) -> BuiltCompose:
    """As with Inspect's Docker sandbox, a container that no compose file describes has no network."""
    alone = {"command": IDLE_COMMAND, "network_mode": "none"}
    folder = Path.cwd()
    if isinstance(config, ComposeConfig):
        text = config.model_dump_json(by_alias=True, exclude_none=True)
    elif config is not None and not isinstance(config, str):
        raise ValueError(f"The sandbox type proctor takes a file, an image or a ComposeConfig, not {config!r}.")
    elif config and (Path(config).is_file() or config.endswith((".yaml", ".yml")) or is_dockerfile(config)):
        file = Path(config).resolve(strict=True)
        folder = file.parent
        is_compose = file.suffix in (".yaml", ".yml")
        text = file.read_text() if is_compose else one_service("default", build={"dockerfile": file.name}, **alone)
    else:
        text = one_service("default", image=config or DEFAULT_IMAGE, **alone)
    env = {f"SAMPLE_METADATA_{key.replace(' ', '_').upper()}": str(value) for key, value in metadata.items()}
    return await (await connect()).build(folder, [text], env)


def _is_gone(error: ProctorError) -> bool:
    return error.code in ("sandbox_lost", "worker_lost") or error.message.startswith("There is no sandbox")


@contextmanager
def _as_file_errors(file: str) -> Iterator[None]:
    """Raises the exceptions that Inspect's tools report to the model."""
    try:
        yield
    except ProctorError as error:
        if _is_gone(error):
            raise SandboxUnavailableError(error.message) from error
        if error.code == "not_found" or error.message.endswith("not a directory."):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", file) from error
        if error.code == "forbidden":
            raise PermissionError(errno.EACCES, "Permission denied", file) from error
        if "is a folder" in error.message:
            raise IsADirectoryError(errno.EISDIR, "Is a directory", file) from error
        if "the image has no user" in error.message:
            raise SandboxUserUnsupportedError(error.message) from error
        raise


@sandboxenv(name="proctor")
class ProctorSandboxEnvironment(SandboxEnvironment):
    """One container of a sample's sandbox. `as_type(ProctorSandboxEnvironment).sandbox` gives the whole of it."""

    def __init__(self, sandbox: Sandbox, service: str | None = None) -> None:
        super().__init__()
        self.sandbox = sandbox
        self._service = service
        self._container = sandbox.service(service) if service else sandbox

    @classmethod
    def config_files(cls) -> list[str]:
        return ["compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml", "Dockerfile"]

    @classmethod
    def is_docker_compatible(cls) -> bool:
        return True

    @classmethod
    def default_concurrency(cls) -> int | None:
        return 64

    @classmethod
    async def task_init(cls, task_name: str, config: SandboxEnvironmentConfigType | None) -> None:
        """Builds ahead of the samples, unless the file depends on their metadata."""
        await connect()
        if not (isinstance(config, str) and Path(config).is_file() and "SAMPLE_METADATA_" in Path(config).read_text()):
            await _build(config, {})

    @classmethod
    async def sample_init(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]
    ) -> dict[str, SandboxEnvironment]:
        built = await _build(config, metadata)
        labels = {**LABELS, "proctor.task": task_name[:256]}
        settings: dict[str, Any] = {**DEFAULT_LIMITS, **built["settings"], "labels": labels, "ttl": TTL}
        sandbox = await (await connect()).client.start_sandbox(**settings)
        # Inspect takes the first for the default.
        return {built["main"]: cls(sandbox), **{name: cls(sandbox, name) for name in sandbox.info["services"]}}

    @classmethod
    async def sample_cleanup(
        cls,
        task_name: str,
        config: SandboxEnvironmentConfigType | None,
        environments: dict[str, SandboxEnvironment],
        interrupted: bool,
    ) -> None:
        for environment in list(environments.values())[:1]:
            await asyncio.shield(environment.as_type(ProctorSandboxEnvironment).sandbox.close())

    @classmethod
    async def cli_cleanup(cls, id: str | None) -> None:
        client = (await connect()).client
        for each in [id] if id else [found["id"] async for found in client.sandboxes(labels=LABELS)]:
            await (await client.find_sandbox(each)).close()

    async def exec(
        self,
        cmd: list[str],
        input: str | bytes | None = None,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        user: str | None = None,
        timeout: int | None = None,
        timeout_retry: bool = True,
        concurrency: bool = True,
    ) -> ExecResult[str]:
        keep = max(2, min(SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE, MOST_OUTPUT))
        try:
            ran = await self._container.exec(
                cmd, stdin=input, cwd=cwd or None, env=env, user=user or None, timeout=timeout or 0, keep=keep
            )
        except ProctorError as error:
            if _is_gone(error):
                raise SandboxUnavailableError(error.message) from error
            if error.code not in ("bad_request", "too_large"):
                raise
            # The model may have chosen the user, the folder or the arguments, so this is a result for it to read.
            return ExecResult(success=False, returncode=126, stdout="", stderr=error.message)
        stdout, stderr, status = ran["stdout"], ran["stderr"], ran["exitCode"]
        if ran["timedOut"]:
            raise SandboxTimeoutError(f"The command timed out after {timeout} s.", stdout + stderr, reason="command")
        if ran["truncated"]:
            raise OutputLimitExceededError(SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE_STR, stdout + stderr)
        if status == 126 and stderr == f"{cmd[0]}: permission denied\n":
            raise PermissionError(errno.EACCES, "Permission denied", cmd[0])
        return ExecResult(success=status == 0, returncode=status, stdout=stdout, stderr=stderr)

    async def write_file(self, file: str, contents: str | bytes, *, user: str | None = None) -> None:
        with _as_file_errors(file):
            await self._container.write(file, contents, user=user)

    @overload
    async def read_file(self, file: str, text: Literal[True] = True, *, user: str | None = None) -> str: ...
    @overload
    async def read_file(self, file: str, text: Literal[False], *, user: str | None = None) -> bytes: ...
    async def read_file(self, file: str, text: bool = True, *, user: str | None = None) -> str | bytes:
        limit = min(SandboxEnvironmentLimits.MAX_READ_FILE_SIZE, LARGEST_FILE)
        try:
            with _as_file_errors(file):
                content = await self._container.read(file, user=user, limit=limit)
        except ProctorError as error:
            if error.code != "too_large":
                raise
            raise OutputLimitExceededError(SandboxEnvironmentLimits.MAX_READ_FILE_SIZE_STR, None) from error
        return content.decode() if text else content

    async def connection(self, *, user: str | None = None) -> SandboxConnection:
        flags = [*(["--user", user] if user else []), *(["--service", self._service] if self._service else [])]
        command = f"{find_server().command} {shlex.join(['shell', self.sandbox.id, *flags])}"
        return SandboxConnection(type="proctor", command=command)

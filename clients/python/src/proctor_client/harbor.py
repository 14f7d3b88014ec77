"""Harbor's environment on Proctor: `harbor run --env proctor_client.harbor:ProctorEnvironment`."""

from __future__ import annotations

import asyncio
import codecs
from pathlib import Path, PurePosixPath
from typing import Any

from harbor.environments.base import BaseEnvironment, ExecResult, OutputCallback
from harbor.environments.capabilities import EnvironmentCapabilities, EnvironmentResourceCapabilities
from harbor.environments.definition import require_agent_environment_definition, should_use_prebuilt_docker_image
from harbor.models.task.config import NetworkMode, NetworkPolicy

from .backend import DEFAULT_LIMITS, IDLE_COMMAND, MOST_OUTPUT, TTL, connect, one_service
from .container import Container
from .folders import pack_file
from .local_server import find_server
from .process import ClippedOutput
from .sandbox import Network, Sandbox
from .sandbox_schemas import ExecResult as Ran
from .transport import ProctorError, given

MAIN = "main"
ROOT = "0:0"


def _network_of(policy: NetworkPolicy) -> Network:
    if policy.network_mode == NetworkMode.ALLOWLIST:
        return {"allow": list(policy.allowed_hosts)}
    return "open" if policy.network_mode == NetworkMode.PUBLIC else "none"


async def _exec_with_callback(container: Container, argv: list[str], emit: OutputCallback, **options: Any) -> Ran:
    kept = {name: ClippedOutput(MOST_OUTPUT) for name in ("stdout", "stderr")}
    decoders = {name: codecs.getincrementaldecoder("utf-8")("replace") for name in kept}
    async with await container.spawn(argv, **options) as process:
        await process.write(b"", end=True)
        async for name, data in process.output():
            kept[name].add(data)
            await emit(decoders[name].decode(data), name)
        stdout, stderr = (output.render(None) for output in kept.values())
        truncated = any(output.left_out for output in kept.values())
        return {**await process.wait(), "stdout": stdout, "stderr": stderr, "truncated": truncated}


class ProctorEnvironment(BaseEnvironment):
    """A trial's containers as one sandbox with services. Harbor still runs the agent and the tests."""

    _sandbox: Sandbox | None = None
    _online: tuple[str, ...] = ()
    """The containers that the compose file has not taken off the network, and that so follow the policy."""

    @staticmethod
    def type() -> str:
        return "proctor"

    @classmethod
    def preflight(cls, kwargs: dict[str, Any] | None = None) -> None:
        super().preflight(kwargs)
        try:
            find_server()
        except ProctorError as error:
            raise SystemExit(error.message) from error

    @classmethod
    def resource_capabilities(cls) -> EnvironmentResourceCapabilities:
        return EnvironmentResourceCapabilities(cpu_limit=True, memory_limit=True, fractional_cpus=True)

    @property
    def capabilities(self) -> EnvironmentCapabilities:
        return EnvironmentCapabilities(
            disable_internet=True,
            network_allowlist=True,
            network_allowlist_hostnames=True,
            network_allowlist_wildcard_hostnames=True,
            network_allowlist_ipv4_addresses=True,
            network_allowlist_ipv4_cidrs=True,
            dynamic_network_policy=True,
            docker_compose=True,
        )

    @property
    def sandbox(self) -> Sandbox:
        if self._sandbox is None:
            raise RuntimeError("The environment is not running. Call start() first.")
        return self._sandbox

    def _validate_definition(self) -> None:
        require_agent_environment_definition(
            self.environment_dir,
            docker_image=self.task_env_config.docker_image,
            extra_docker_compose_paths=self.extra_docker_compose_paths,
        )

    def _compose_texts(self, force_build: bool) -> list[str]:
        """The compose files in the order in which Harbor's Docker backend merges them."""
        folder, image = self.environment_dir, self.task_env_config.docker_image
        paths = [folder / "docker-compose.yaml", *self.extra_docker_compose_paths]
        texts = [path.read_text() for path in paths if path.is_file()]
        if should_use_prebuilt_docker_image(folder, docker_image=image, force_build=force_build):
            no_build = [one_service(MAIN, build=None)] if texts else []
            return [one_service(MAIN, image=image, command=IDLE_COMMAND), *texts, *no_build]
        build = {"build": "."} if (folder / "Dockerfile").is_file() else {}
        return [one_service(MAIN, command=IDLE_COMMAND, **build), *texts]

    async def start(self, force_build: bool) -> None:
        backend, env = await connect(), self._startup_env()
        settings = (await backend.build(self.environment_dir, self._compose_texts(force_build), env))["settings"]
        containers = {MAIN: settings, **settings["services"]}
        self._online = tuple(name for name, each in containers.items() if each["network"] == "open")
        for name in self._online:
            containers[name]["network"] = _network_of(self.network_policy)
        memory, storage = self._effective_memory_mb, self._effective_storage_mb
        own = given(
            cpus=self._effective_cpus,
            memory=memory and f"{memory}m",
            storage=storage and f"{storage}m",
            cwd=self.task_env_config.workdir,
            env={**settings["env"], **env},
            labels={"proctor.tool": "harbor", "proctor.trial": self.session_id[:256]},
            ttl=TTL,
        )
        self._sandbox = await backend.client.start_sandbox(**{**DEFAULT_LIMITS, **settings, **own})
        await self._upload_environment_dir_after_start()
        await self.ensure_dirs(self._mount_targets(writable_only=True))

    async def stop(self, delete: bool) -> None:
        """Removes the containers. The images stay for later trials, until `proctor gc` collects them."""
        sandbox, self._sandbox = self._sandbox, None
        if sandbox:
            await asyncio.shield(sandbox.close())

    async def stop_service(self, service: str) -> None:
        await self.sandbox.service(service).end_processes()

    async def _apply_network_policy(self, network_policy: NetworkPolicy) -> None:
        for name in self._online:
            await self.sandbox.update(network=_network_of(network_policy), service=name)

    async def exec(
        self,
        command: str,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        timeout_sec: int | None = None,
        user: str | int | None = None,
    ) -> ExecResult:
        argv = ["bash", "-c", command]
        return await self._run(self.sandbox, argv, cwd, self._merge_env(env), timeout_sec, self._resolve_user(user))

    async def service_exec(
        self,
        command: str,
        *,
        service: str | None = None,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        timeout_sec: int | None = None,
        user: str | int | None = None,
    ) -> ExecResult:
        if service is None or service == MAIN:
            return await self.exec(command, cwd, env, timeout_sec, user)
        return await self._run(self.sandbox.service(service), ["sh", "-c", command], cwd, env, timeout_sec, user)

    async def _run(
        self,
        container: Container,
        argv: list[str],
        cwd: str | None,
        env: dict[str, str] | None,
        timeout: int | None,
        user: str | int | None,
    ) -> ExecResult:
        options = given(cwd=cwd or None, env=env, timeout=timeout or 0, user=None if user is None else str(user))
        emit = self._output_callback()
        try:
            if emit:
                ran = await _exec_with_callback(container, argv, emit, **options)
            else:
                ran = await container.exec(argv, keep=MOST_OUTPUT, **options)
        except ProctorError as error:
            if error.code != "bad_request":
                raise
            # In Docker too, an unknown user or folder gives a failed command.
            return ExecResult(stderr=error.message, return_code=126)
        if ran["timedOut"]:
            raise RuntimeError(f"The command timed out after {timeout} seconds.")
        return ExecResult(stdout=ran["stdout"] or None, stderr=ran["stderr"] or None, return_code=ran["exitCode"])

    async def upload_file(self, source_path: Path | str, target_path: str) -> None:
        """Like `docker cp`, it keeps the file's permissions, and puts the file inside a target that is a folder."""
        source, target = Path(source_path), PurePosixPath(target_path)
        if target_path.endswith("/") or await self.is_dir(target_path, user=ROOT):
            target /= source.name
        archive = await asyncio.to_thread(pack_file, source, target.name)
        await self.sandbox.unpack(str(target.parent), archive, user=ROOT)

    async def upload_dir(self, source_dir: Path | str, target_dir: str) -> None:
        await self.sandbox.upload(source_dir, target_dir, user=ROOT)

    async def download_file(self, source_path: str, target_path: Path | str) -> None:
        await self.service_download_file(source_path, target_path)

    async def download_dir(self, source_dir: str, target_dir: Path | str) -> None:
        await self.service_download_dir(source_dir, target_dir)

    async def service_download_file(
        self, source_path: str, target_path: Path | str, *, service: str | None = None
    ) -> None:
        content = await self.sandbox.service(service or MAIN).read(source_path, user=ROOT)
        target = Path(target_path)
        if target.is_dir():
            target /= PurePosixPath(source_path).name
        target.parent.mkdir(parents=True, exist_ok=True)
        await asyncio.to_thread(target.write_bytes, content)

    async def service_download_dir(
        self, source_dir: str, target_dir: Path | str, *, service: str | None = None
    ) -> None:
        for path in await self.sandbox.service(service or MAIN).download(source_dir, target_dir, user=ROOT):
            self.logger.debug("%r is a link that may lead out of %s, so it was not downloaded.", path, source_dir)

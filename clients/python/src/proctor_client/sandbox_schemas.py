"""The server's JSON as typed dictionaries. `npm run python-types` generates this file, so do not edit it."""

# fmt: off
# ruff: noqa: E501, I001, RUF100

from __future__ import annotations

from typing import Any, Literal, TypedDict

class SandboxInfoNetwork(TypedDict):
    allow: list[str]

class _SandboxInfo(TypedDict):
    id: str
    user: str
    cwd: str
    expiresAt: str
    labels: dict[str, str]
    network: Literal["none", "open", "bridge"] | SandboxInfoNetwork
    services: list[str]
    cpus: float
    memory: int
    pids: int
    storage: int

class SandboxInfo(_SandboxInfo, total=False):
    task: str
    prompt: str

class _Placement(TypedDict):
    id: str
    kind: Literal["sandbox", "bridge"]
    worker: str
    createdAt: str

class Placement(_Placement, total=False):
    task: str
    image: str
    labels: dict[str, str]
    expiresAt: str

class ExecResult(TypedDict):
    exitCode: int
    timedOut: bool
    outOfMemory: bool
    pidsExhausted: bool
    stdout: str
    stderr: str
    truncated: bool

class Exit(TypedDict):
    exitCode: int
    timedOut: bool
    outOfMemory: bool
    pidsExhausted: bool

class _ProcessInfo(TypedDict):
    id: str
    command: str | list[str]
    tty: bool
    startedAt: str

class ProcessInfo(_ProcessInfo, total=False):
    exit: Exit

class _FileEntry(TypedDict):
    name: str
    type: Literal["file", "folder", "link", "other"]
    size: int
    mode: int
    modifiedAt: str

class FileEntry(_FileEntry, total=False):
    target: str

class _SnapshotInfo(TypedDict):
    id: str
    sandbox: str
    bytes: float
    createdAt: str

class SnapshotInfo(_SnapshotInfo, total=False):
    name: str
    task: str
    image: str

class BuiltCompose(TypedDict):
    main: str
    settings: dict[str, Any]
    warnings: list[str]

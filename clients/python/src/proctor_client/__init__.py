"""A client for a Proctor server: `Client` is async, and `SyncClient` blocks."""

from .client import Client
from .container import Container
from .process import Process
from .records import Event, TrainingRecord
from .sandbox import Bridge, Sandbox
from .sandbox_schemas import (
    BuiltCompose,
    ExecResult,
    Exit,
    FileEntry,
    Placement,
    ProcessInfo,
    SandboxInfo,
    SnapshotInfo,
)
from .schemas import (
    Attempt,
    Comparison,
    Failure,
    Grade,
    ListedRun,
    NamedToken,
    Rollout,
    Run,
    Task,
    TraceEvent,
    Trajectory,
    Worker,
)
from .sync import SyncBridge, SyncClient, SyncContainer, SyncProcess, SyncSandbox
from .transport import ProctorError

__all__ = [
    "Attempt",
    "Bridge",
    "BuiltCompose",
    "Client",
    "Comparison",
    "Container",
    "Event",
    "ExecResult",
    "Exit",
    "Failure",
    "FileEntry",
    "Grade",
    "ListedRun",
    "NamedToken",
    "Placement",
    "Process",
    "ProcessInfo",
    "ProctorError",
    "Rollout",
    "Run",
    "Sandbox",
    "SandboxInfo",
    "SnapshotInfo",
    "SyncBridge",
    "SyncClient",
    "SyncContainer",
    "SyncProcess",
    "SyncSandbox",
    "Task",
    "TraceEvent",
    "TrainingRecord",
    "Trajectory",
    "Worker",
]

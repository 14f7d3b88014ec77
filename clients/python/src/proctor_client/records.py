"""The records that the OpenAPI document does not describe: a line of an export, and a run's event."""

from __future__ import annotations

from typing import Any, Literal, TypedDict

# Programs import the generated types from here too.
from .sandbox_schemas import *  # noqa: F403
from .schemas import *  # noqa: F403
from .schemas import Blame, Failure, PendingCall, Status, SubScore, Usage


class Cause(TypedDict):
    code: str
    blame: Blame


class _TrainingRecord(TypedDict):
    id: str
    run: str
    task: str
    taskId: str
    group: str
    status: Status
    score: float | None
    direction: Literal["maximize", "minimize"]
    reward: float | None
    advantage: float | None
    messages: list[dict[str, Any]]
    tools: list[dict[str, Any]]


class TrainingRecord(_TrainingRecord, total=False):
    """A higher `reward` is always better. It and `advantage` are None for a rollout that is left out."""

    variant: dict[str, Any]
    model: str
    agent: Any
    replies: list[dict[str, Any]]
    stopped: str
    usage: Usage
    error: Cause
    subscores: list[SubScore]
    isolation: str
    mode: str
    tokens: list[dict[str, Any]]
    subagents: list[dict[str, Any]]


class _Event(TypedDict):
    id: str
    type: str
    run: str
    at: str


class Event(_Event, total=False):
    rollout: str
    group: str
    status: Status
    score: float | None
    error: Failure
    pending: list[PendingCall]

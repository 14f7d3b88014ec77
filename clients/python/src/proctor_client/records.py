"""The server's JSON, as typed dictionaries. Keys are spelt as they are over HTTP and in exports."""

from __future__ import annotations

from typing import Any, Literal, TypedDict

AgentFailures = Literal["count", "exclude"]
Blame = Literal["agent", "grader", "task", "infrastructure"]
Status = Literal["queued", "running", "need_input", "success", "failed", "blocked", "cancelled"]


class Task(TypedDict):
    id: str
    name: str
    prompt: str
    warnings: list[str]


class ExecResult(TypedDict):
    exitCode: int
    stdout: str
    stderr: str
    timedOut: bool
    truncated: bool
    outOfMemory: bool
    pidsExhausted: bool


class Cause(TypedDict):
    code: str
    blame: Blame


class Failure(Cause):
    message: str


class Usage(TypedDict):
    input: int
    output: int
    cached: int


class SubScore(TypedDict):
    name: str
    value: float | None
    weight: float


class _Scored(TypedDict):
    score: float | None


class Grade(_Scored, total=False):
    """A score, or None with an `error`. The `log` is for the task's author: show no agent."""

    error: Failure
    feedback: str
    subscores: list[SubScore]
    metadata: dict[str, Any]
    isolation: str
    mode: str
    unsealed: str
    tampering: list[dict[str, str]]
    log: str


class _OfTask(TypedDict):
    id: str
    task: str
    taskId: str


class Attempt(Grade, _OfTask):
    direction: Literal["maximize", "minimize"]
    status: Literal["improved", "baseline", "regressed", "crashed", "timeout"]
    subject: str
    createdAt: str


class _InGroup(_OfTask):
    group: str
    status: Status


class _Played(_InGroup, total=False):
    variant: dict[str, Any]
    stopped: str
    usage: Usage


class PendingCall(TypedDict):
    id: str
    name: str
    arguments: dict[str, Any]
    reason: str


class Rollout(Grade, _Played, total=False):
    attempt: str
    warning: str
    pending: list[PendingCall]
    tries: int
    seconds: float


class _Rewarded(_Played, _Scored):
    run: str
    direction: Literal["maximize", "minimize"]
    reward: float | None
    advantage: float | None
    messages: list[dict[str, Any]]
    tools: list[dict[str, Any]]


class TrainingRecord(_Rewarded, total=False):
    """A higher `reward` is always better. It and `advantage` are None for a rollout that is left out."""

    error: Cause
    subscores: list[SubScore]
    isolation: str
    mode: str
    tokens: list[dict[str, Any]]
    subagents: list[dict[str, Any]]


class Tally(TypedDict):
    rollouts: int
    scored: int
    counted: int
    mean: float | None
    standardError: float | None
    min: float | None
    max: float | None
    passAtK: dict[str, float]
    failures: dict[Blame, int]
    cancelled: int
    blocked: int
    unfinished: int
    tokens: int


class _Penalized(TypedDict, total=False):
    failureScore: float


class GroupTally(Tally, _Penalized):
    task: str
    taskId: str
    group: str


class Summary(Tally):
    agentFailures: AgentFailures
    tasks: list[GroupTally]


class Run(TypedDict):
    id: str
    status: Literal["running", "interrupted", "finished", "cancelled"]
    createdAt: str
    summary: Summary


class _Happened(TypedDict):
    id: str
    type: str
    run: str
    at: str


class Event(_Happened, total=False):
    rollout: str
    group: str
    status: Status
    score: float | None
    error: Failure
    pending: list[PendingCall]


class Placement(TypedDict):
    id: str
    kind: Literal["sandbox", "bridge"]
    worker: str
    createdAt: str


class Worker(TypedDict):
    id: str
    name: str
    status: Literal["ready", "draining", "lost"]
    startedAt: str
    seenAt: str
    capacity: dict[str, float]
    load: dict[str, int]


class _Named(TypedDict):
    name: str
    createdAt: str


class NamedToken(_Named, total=False):
    maxSandboxes: int
    maxRollouts: int
    allowBaseUrl: bool
    revokedAt: str

"""The server's JSON as typed dictionaries. `npm run python-types` generates this file, so do not edit it."""

# fmt: off
# ruff: noqa: E501, I001, RUF100

from __future__ import annotations

from typing import Any, Literal, TypedDict

class _SubScore(TypedDict):
    name: str
    value: float | None
    weight: float

class SubScore(_SubScore, total=False):
    metadata: dict[str, Any]

Blame = Literal["agent", "grader", "task", "infrastructure"]

class Failure(TypedDict):
    code: str
    blame: Blame
    message: str

class GradeTampering(TypedDict):
    path: str
    reason: str

class _Grade(TypedDict):
    score: float | None

class Grade(_Grade, total=False):
    feedback: str
    subscores: list[SubScore]
    metadata: dict[str, Any]
    error: Failure
    isolation: str
    snapshot: Literal["worktree", "system", "artifacts"]
    mode: Literal["sealed", "snapshot", "in_place"]
    unsealed: str
    tampering: list[GradeTampering]
    live: bool
    ignored: list[str]
    log: str

class _Task(TypedDict):
    id: str
    name: str
    prompt: str
    warnings: list[str]

class Task(_Task, total=False):
    rows: int

class _Attempt(Grade):
    id: str
    task: str
    taskId: str
    direction: Literal["maximize", "minimize"]
    team: str
    agent: str
    subject: str
    status: Literal["improved", "baseline", "regressed", "crashed", "timeout"]
    createdAt: str

class Attempt(_Attempt, total=False):
    run: str
    tune: bool
    commit: str
    submission: str
    originals: str
    logs: str
    answer: str
    message: str

Status = Literal["queued", "running", "need_input", "success", "failed", "blocked", "cancelled"]

class RolloutAgent(TypedDict):
    exitCode: int
    timedOut: bool
    outOfMemory: bool
    pidsExhausted: bool

class _Usage(TypedDict):
    input: int
    output: int
    cached: int

class Usage(_Usage, total=False):
    cacheWrite: float
    cost: float
    estimated: bool

class _RolloutEarlier(TypedDict):
    error: Failure

class RolloutEarlier(_RolloutEarlier, total=False):
    attempt: str

class _RolloutSubmitted(TypedDict):
    startedAt: str
    endedAt: str

class RolloutSubmitted(_RolloutSubmitted, total=False):
    files: str
    answer: str

class PendingCall(TypedDict):
    id: str
    name: str
    arguments: dict[str, Any]
    reason: str

class _Rollout(Grade):
    id: str
    task: str
    taskId: str
    status: Status
    group: str

class Rollout(_Rollout, total=False):
    agent: RolloutAgent
    warning: str
    unenforced: list[str]
    attempt: str
    team: str
    agentName: str
    stopped: str
    model: str
    usage: Usage
    variant: dict[str, Any]
    tries: int
    earlier: list[RolloutEarlier]
    passed: bool
    question: str
    answer: str
    target: str
    promptId: str
    submitted: RolloutSubmitted
    keptSnapshot: str
    regradeOf: str
    pending: list[PendingCall]
    seconds: float

class TrajectoryStepsSystemImages(TypedDict):
    mimeType: str
    data: str

class _TrajectoryStepsSystem(TypedDict):
    role: Literal["system", "user"]
    text: str
    at: str

class TrajectoryStepsSystem(_TrajectoryStepsSystem, total=False):
    images: list[TrajectoryStepsSystemImages]
    seconds: float

class _TrajectoryStepsAssistantToolCalls(TypedDict):
    id: str
    name: str
    arguments: str

class TrajectoryStepsAssistantToolCalls(_TrajectoryStepsAssistantToolCalls, total=False):
    sent: str

class TrajectoryStepsAssistantLogprobs(TypedDict):
    token: str
    logprob: float

class _TrajectoryStepsAssistantDiscarded(TypedDict):
    text: str
    toolCalls: list[TrajectoryStepsAssistantToolCalls]
    reason: str

class TrajectoryStepsAssistantDiscarded(_TrajectoryStepsAssistantDiscarded, total=False):
    reasoning: str
    usage: Usage
    finishReason: str
    rawFinishReason: str
    promptTokenIds: list[int]
    tokenIds: list[int]
    logprobs: list[TrajectoryStepsAssistantLogprobs]

class _TrajectoryStepsAssistantTools(TypedDict):
    name: str
    inputSchema: dict[str, Any]

class TrajectoryStepsAssistantTools(_TrajectoryStepsAssistantTools, total=False):
    description: str

class _TrajectoryStepsAssistant(TypedDict):
    text: str
    toolCalls: list[TrajectoryStepsAssistantToolCalls]
    role: Literal["assistant"]
    at: str

class TrajectoryStepsAssistant(_TrajectoryStepsAssistant, total=False):
    reasoning: str
    usage: Usage
    finishReason: str
    rawFinishReason: str
    promptTokenIds: list[int]
    tokenIds: list[int]
    logprobs: list[TrajectoryStepsAssistantLogprobs]
    model: str
    discarded: list[TrajectoryStepsAssistantDiscarded]
    tools: list[TrajectoryStepsAssistantTools]
    imagesLeftOut: int
    seconds: float

class _TrajectoryStepsTool(TypedDict):
    role: Literal["tool"]
    callId: str
    text: str
    isError: bool
    at: str

class TrajectoryStepsTool(_TrajectoryStepsTool, total=False):
    name: str
    sent: str
    images: list[TrajectoryStepsSystemImages]
    seconds: float
    agent: Any

class Trajectory(TypedDict):
    tools: list[dict[str, Any]]
    steps: list[TrajectoryStepsSystem | TrajectoryStepsAssistant | TrajectoryStepsTool]
    usage: Usage

class TraceEvent(TypedDict):
    id: int
    type: str
    at: str
    data: dict[str, Any]

class ListedRunRegrade(TypedDict):
    of: str
    leftOut: int
    leftOutTasks: list[str]

class _ListedRun(TypedDict):
    id: str
    status: Literal["running", "interrupted", "finished", "cancelled"]
    createdAt: str

class ListedRun(_ListedRun, total=False):
    finishedAt: str
    model: str
    agent: Any
    regrade: ListedRunRegrade
    taskNames: list[str]
    taskCount: int

AgentFailures = Literal["count", "exclude"]

class _GroupTally(TypedDict):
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
    task: str
    taskId: str
    group: str

class GroupTally(_GroupTally, total=False):
    cost: float
    variant: dict[str, Any]
    failureScore: float

class SummaryVariantsFailures(TypedDict, total=False):
    agent: int
    grader: int
    task: int
    infrastructure: int

class _SummaryVariants(TypedDict):
    rollouts: int
    scored: int
    counted: int
    mean: float | None
    standardError: float | None
    min: float | None
    max: float | None
    passAtK: dict[str, float]
    failures: SummaryVariantsFailures
    cancelled: int
    blocked: int
    unfinished: int
    tokens: float
    variant: dict[str, Any]

class SummaryVariants(_SummaryVariants, total=False):
    cost: float

class _Summary(TypedDict):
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
    agentFailures: AgentFailures
    tasks: list[GroupTally]

class Summary(_Summary, total=False):
    cost: float
    groups: int
    variants: list[SummaryVariants]

class _Run(TypedDict):
    id: str
    status: Literal["running", "interrupted", "finished", "cancelled"]
    createdAt: str
    summary: Summary

class Run(_Run, total=False):
    finishedAt: str
    model: str
    agent: Any
    regrade: ListedRunRegrade
    taskNames: list[str]
    taskCount: int
    paused: Failure

class ComparisonA(TypedDict):
    run: str
    mean: float
    unpaired: int

class ComparisonTasks(TypedDict):
    task: str
    a: float
    b: float
    difference: float

class Comparison(TypedDict):
    difference: float
    standardError: float | None
    changedRows: int
    a: ComparisonA
    b: ComparisonA
    tasks: list[ComparisonTasks]

class Worker(TypedDict):
    id: str
    name: str
    status: Literal["ready", "draining", "lost"]
    startedAt: str
    seenAt: str
    capacity: dict[str, float]
    load: dict[str, int]

class _NamedToken(TypedDict):
    name: str
    createdAt: str

class NamedToken(_NamedToken, total=False):
    maxSandboxes: int
    maxRollouts: int
    allowBaseUrl: bool
    revokedAt: str

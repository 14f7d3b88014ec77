"""Tasks, runs and sandboxes of a server."""

from __future__ import annotations

import asyncio
import json
import os
import time
import uuid
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from httpx_sse import EventSource

from .records import Event, TrainingRecord
from .sandbox_client import SandboxClient, id_of
from .schemas import (
    AgentFailures,
    Attempt,
    Comparison,
    ListedRun,
    NamedToken,
    Rollout,
    Run,
    Status,
    Task,
    TraceEvent,
    Trajectory,
    Worker,
)
from .task_archive import find_tasks, pack_task
from .transport import CONNECTION_FAILED, ProctorError, Transport, given, segment

UPLOADS_AT_ONCE = 8


class Client(SandboxClient):
    """A server that `proctor serve` started. The defaults come from PROCTOR_URL and PROCTOR_TOKEN.

    async with Client() as client:
        task = await client.upload_task("my-task")
        run = await client.wait(await client.start_run([task], agent="oracle", repeat=8))
    """

    def __init__(self, url: str | None = None, token: str | None = None, *, retries: int = 4) -> None:
        url = url or os.environ.get("PROCTOR_URL") or "http://127.0.0.1:7100"
        token = os.environ.get("PROCTOR_TOKEN", "") if token is None else token
        self._transport = Transport(url, token.strip(), retries)

    @property
    def headers(self) -> dict[str, str]:
        """The headers for a request of your own to an `mcp_url` or a `port_url`. They hold the token."""
        return dict(self._transport.headers)

    async def upload_task(self, folder: str | os.PathLike[str] | bytes) -> Task:
        """Uploads a task's folder, or the bytes of a tar of it."""
        archive = folder if isinstance(folder, bytes) else await asyncio.to_thread(pack_task, Path(folder))
        task: Task = await self._transport.json("POST", "tasks", content=archive)
        return task

    async def upload_tasks(self, folder: str | os.PathLike[str]) -> list[Task]:
        """Uploads every task that lies in a folder, in the order of their paths."""
        limit = asyncio.Semaphore(UPLOADS_AT_ONCE)

        async def upload(each: Path) -> Task:
            async with limit:
                return await self.upload_task(each)

        return list(await asyncio.gather(*map(upload, await asyncio.to_thread(find_tasks, Path(folder)))))

    async def grade(
        self,
        task: Task | str,
        *,
        row: str | int | None = None,
        answer: str | None = None,
        files: Mapping[str, str] | None = None,
    ) -> Attempt:
        """Grades an answer, or text by path, in one call and with no sandbox to manage."""
        body = given(task=id_of(task), row=row, answer=answer, files=None if files is None else dict(files))
        attempt: Attempt = await self._transport.json("POST", "grades", json=body)
        return attempt

    async def task(self, task: str) -> Task:
        found: Task = await self._transport.json("GET", f"tasks/{segment(task)}")
        return found

    def workers(self) -> AsyncIterator[Worker]:
        return self._transport.items("workers", {})

    def tokens(self) -> AsyncIterator[NamedToken]:
        return self._transport.items("tokens", {})

    async def create_token(
        self,
        name: str,
        *,
        max_sandboxes: int | None = None,
        max_rollouts: int | None = None,
        allow_base_url: bool | None = None,
    ) -> str:
        """The secret of a new token, which sees only its own work. It is given out this once."""
        body = given(name=name, maxSandboxes=max_sandboxes, maxRollouts=max_rollouts, allowBaseUrl=allow_base_url)
        return str((await self._transport.json("POST", "tokens", json=body))["token"])

    async def revoke_token(self, name: str) -> None:
        await self._transport.json("DELETE", f"tokens/{segment(name)}")

    async def start_run(
        self,
        tasks: Sequence[Task | str],
        *,
        agent: str | Mapping[str, Any] | None = None,
        repeat: int | None = None,
        variants: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        concurrency: int | None = None,
        reuse: bool | None = None,
        retries: int | None = None,
        agent_failures: AgentFailures | None = None,
        max_tokens: int | None = None,
        max_cost: float | None = None,
        limit: int | None = None,
        keep_snapshots: bool | None = None,
        timeout: float | None = None,
        id: str | None = None,
        idempotency_key: str | None = None,
    ) -> str:
        """Gives the run's id at once. The request has a key, so that sending it again makes no second run."""
        body = given(
            tasks=[id_of(task) for task in tasks],
            agent=agent,
            repeat=repeat,
            variants=variants,
            concurrency=concurrency,
            reuse=reuse,
            retries=retries,
            agentFailures=agent_failures,
            maxTokens=max_tokens,
            maxCost=max_cost,
            limit=limit,
            keepSnapshots=keep_snapshots,
            timeout=timeout,
            id=id,
            idempotencyKey=str(uuid.uuid4()) if idempotency_key is None else idempotency_key,
        )
        return str((await self._transport.json("POST", "runs", json=body, is_safe=True))["id"])

    async def run(self, /, tasks: Sequence[Task | str], **settings: Any) -> Run:
        """Starts a run with the settings of `start_run`, and waits until it is over. Cancelling cancels the run."""
        run = await self.start_run(tasks, **settings)
        try:
            return await self.wait(run)
        except asyncio.CancelledError:
            await self.cancel(run)
            raise

    def runs(self) -> AsyncIterator[ListedRun]:
        """Newest first."""
        return self._transport.items("runs", {})

    async def _of_run(self, method: str, run: str, end: str = "") -> Run:
        state: Run = await self._transport.json(method, f"runs/{segment(run)}{end}")
        return state

    async def state(self, run: str) -> Run:
        return await self._of_run("GET", run)

    async def cancel(self, run: str) -> Run:
        return await self._of_run("POST", run, "/cancel")

    async def resume(
        self,
        run: str,
        *,
        retry_failed: bool | None = None,
        max_tokens: int | None = None,
        max_cost: float | None = None,
    ) -> Run:
        """With `retry_failed`, it also plays again the rollouts whose failure was not the agent's."""
        state: Run = await self._transport.json(
            "POST",
            f"runs/{segment(run)}/resume",
            json=given(retryFailed=retry_failed, maxTokens=max_tokens, maxCost=max_cost),
        )
        return state

    async def regrade(
        self,
        run: str,
        tasks: Sequence[Task | str] | None = None,
        *,
        id: str | None = None,
        concurrency: int | None = None,
        agent_failures: AgentFailures | None = None,
    ) -> str:
        """Starts a run that grades this one's stored submissions with the given tasks, and gives its id at once."""
        ids = None if tasks is None else [id_of(task) for task in tasks]
        body = given(tasks=ids, id=id, concurrency=concurrency, agentFailures=agent_failures)
        return str((await self._transport.json("POST", f"runs/{segment(run)}/regrade", json=body))["id"])

    async def compare(self, a: str, b: str) -> Comparison:
        """Run B less run A, paired by task."""
        found: Comparison = await self._transport.json("GET", f"runs/{segment(a)}/compare/{segment(b)}")
        return found

    async def wait(self, run: str) -> Run:
        """Until the run is over. Cancelling ends the wait, and not the run."""
        async for _ in self.events(run):
            pass
        return await self.state(run)

    async def events(self, run: str, *, after: str = "0") -> AsyncIterator[Event]:
        """Each event once, until the run is over. After a lost connection it goes on where it was."""
        route, last_type, is_over, tries = f"runs/{segment(run)}/events", "", False, 0
        while True:
            opened = None
            try:
                async with self._transport.open("GET", route, headers={"Last-Event-ID": after}) as response:
                    opened = time.monotonic()
                    async for sent in EventSource(response).aiter_sse():
                        # The parser gives an empty event for each comment that keeps the stream alive.
                        if sent.data:
                            after, last_type, tries = sent.id, sent.event, 0
                            event: Event = sent.json()
                            event.update({"id": sent.id, "type": sent.event})
                            yield event
                # A server that stops ends its streams too. One that was opened after the run's end has all there is.
                if last_type == "dispatch.finished" or is_over:
                    return
                state = await self.state(run)
                has_given_up = state["status"] == "interrupted" and "paused" in state
                is_over = has_given_up or state["status"] in ("finished", "cancelled")
                if is_over:
                    continue
            except ProctorError as error:
                if opened is None or error.code != CONNECTION_FAILED:
                    raise
            # A proxy may limit how long any answer takes, which is no fault.
            if opened is not None and time.monotonic() - opened > 10:
                tries = 0
            if tries >= self._transport.retries:
                raise ProctorError(CONNECTION_FAILED, f"The events of {run} stopped before its end.")
            await self._transport.pause(tries)
            tries += 1

    def rollouts(self, run: str, *, status: Status | None = None) -> AsyncIterator[Rollout]:
        """In the order of tasks, variants and repeats."""
        return self._transport.items(f"runs/{segment(run)}/rollouts", {"status": status, "limit": 500})

    async def rollout(self, rollout: str) -> Rollout:
        found: Rollout = await self._transport.json("GET", f"rollouts/{segment(rollout)}")
        return found

    async def trajectory(self, rollout: str) -> Trajectory:
        """What a rollout's agent did, in one format for every kind of agent."""
        found: Trajectory = await self._transport.json("GET", f"rollouts/{segment(rollout)}/trajectory")
        return found

    def trace(self, rollout: str) -> AsyncIterator[TraceEvent]:
        """A rollout's events, oldest first."""
        return self._transport.items(f"rollouts/{segment(rollout)}/trace", {})

    def attempts(
        self, *, run: str | None = None, team: str | None = None, subject: str | None = None, task_id: str | None = None
    ) -> AsyncIterator[Attempt]:
        """Newest first."""
        return self._transport.items("attempts", given(run=run, team=team, subject=subject, taskId=task_id, limit=200))

    async def leaderboard(
        self,
        *,
        run: str | None = None,
        team: str | None = None,
        subject: str | None = None,
        task_id: str | None = None,
        limit: int | None = None,
    ) -> list[Attempt]:
        """The best `limit` attempts of each task."""
        params = given(run=run, team=team, subject=subject, taskId=task_id, limit=limit)
        return list((await self._transport.json("GET", "leaderboard", params=params))["items"])

    async def supply(self, rollout: str, results: Mapping[str, Any]) -> None:
        """Gives a rollout in `need_input` the results of its pending calls, by their ids."""
        body = {"results": [{"id": call, "result": result} for call, result in results.items()]}
        await self._transport.json("POST", f"rollouts/{segment(rollout)}/input", json=body)

    def export(
        self,
        run: str,
        format: Literal["jsonl", "csv", "atif", "tokens"] = "jsonl",
        *,
        agent_failures: AgentFailures | None = None,
    ) -> AsyncIterator[bytes]:
        """The bytes of an export, as they come. It raises if they stop short."""
        return self._transport.stream(f"runs/{segment(run)}/export", given(format=format, agentFailures=agent_failures))

    async def records(self, run: str, *, agent_failures: AgentFailures | None = None) -> AsyncIterator[TrainingRecord]:
        """Each ended rollout's messages, tools, reward and advantage."""
        line = bytearray()
        async for chunk in self.export(run, agent_failures=agent_failures):
            *ends, rest = chunk.split(b"\n")
            for end in ends:
                yield json.loads(line + end)
                line.clear()
            line += rest
        if line:
            raise ProctorError(CONNECTION_FAILED, f"The export of {run} ended in the middle of a line.")

    async def close(self) -> None:
        """Closes its connections. Runs and sandboxes live on."""
        await self._transport.close()

    async def __aenter__(self) -> Client:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

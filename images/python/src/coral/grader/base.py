from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from coral.types import Score, ScoreBundle, Task


class BaseGrader(ABC):
    """For a grader that builds its own bundle."""

    def __init__(self, name: str, description: str = "", is_public: bool = True, **kwargs: Any) -> None:
        self.name = name
        self.description = description
        self.is_public = is_public
        self.config = kwargs

    @abstractmethod
    async def grade(self, codebase_path: str, tasks: list[Task], **kwargs: Any) -> ScoreBundle: ...

    def grade_sync(self, codebase_path: str, tasks: list[Task], **kwargs: Any) -> ScoreBundle:
        # On a thread of its own, so that it also works where an event loop is running.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, self.grade(codebase_path, tasks, **kwargs)).result()

    def _make_score(
        self, value: float | None, explanation: str | None = None, metadata: dict[str, Any] | None = None
    ) -> Score:
        return Score(value, self.name, explanation, metadata or {})

    def _make_bundle(self, score: Score, aggregated: float | None = None) -> ScoreBundle:
        return ScoreBundle({self.name: score}, aggregated, self.is_public)

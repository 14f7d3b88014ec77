from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

from coral.types import ScoreBundle, Task


@runtime_checkable
class GraderInterface(Protocol):
    """Anything with this method can be a task's grader."""

    async def grade(self, codebase_path: str, tasks: list[Task], **kwargs: Any) -> ScoreBundle: ...

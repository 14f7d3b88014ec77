from __future__ import annotations

import asyncio
import json
import subprocess
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from coral.config import GraderConfig
from coral.types import Score, ScoreBundle, Task


class TaskGrader(ABC):
    """The usual base of a grader: implement `evaluate`."""

    codebase_path: str
    private_dir: str

    def __init__(self, config: GraderConfig) -> None:
        self.config = config
        self.tasks: list[Task] = []

    @abstractmethod
    def evaluate(self) -> float | ScoreBundle: ...

    async def grade(self, codebase_path: str, tasks: list[Task], **kwargs: Any) -> ScoreBundle:
        """The time limit is the control plane's, which ends the grader with all that it started."""
        self.codebase_path = codebase_path
        self.tasks = tasks
        # On a thread, so that `evaluate` may run an event loop of its own.
        result = await asyncio.to_thread(self.evaluate)
        bundle = result if isinstance(result, ScoreBundle) else self.score(float(result))
        if self.tune:
            bundle.feedback = "\n\n".join(filter(None, [f"[--tune mode] {self.describe_tune()}", bundle.feedback]))
        return bundle

    @property
    def args(self) -> dict[str, Any]:
        return self.config.args

    @property
    def timeout(self) -> float | None:
        return self.config.timeout or None

    @property
    def budget_class(self) -> str:
        named = self.tasks[0].metadata.get("budget_class") if self.tasks else None
        return str(named) if named in ("tune", "grader_error") else "real"

    @property
    def tune(self) -> bool:
        return self.budget_class == "tune"

    def describe_tune(self) -> str:
        return "This grader has no cheaper mode, so it graded in full."

    @property
    def eval_logs_dir(self) -> Path:
        folder = Path(self.private_dir).parent / "public" / "eval_logs" / Path(self.codebase_path).name
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def eval_logs_worktree_path(self, path: Path) -> Path:
        parts = Path(path).parts
        return Path(*parts[parts.index("eval_logs") :]) if "eval_logs" in parts else Path(path)

    def read_eval_path(self, relative_path: str) -> Path:
        return Path(self.private_dir) / "eval" / relative_path

    def read_eval(self, relative_path: str) -> str:
        return self.read_eval_path(relative_path).read_text()

    def score(
        self,
        value: float | None,
        explanation: str = "",
        feedback: str | None = None,
        metadata: dict[str, Any] | None = None,
    ) -> ScoreBundle:
        scores = {"eval": Score(value, "eval", explanation or None)}
        return ScoreBundle(scores, aggregated=value, feedback=feedback, metadata=metadata or {})

    bundle = score

    def fail(self, explanation: str = "", feedback: str | None = None) -> ScoreBundle:
        return self.score(None, explanation, feedback)

    def get_python_command(self) -> list[str]:
        """Starts a harness: Python on the grader's side, in which an imported submission is a stand-in."""
        # Imported here, as a packaged grader's build has this package without the rest of the kit.
        from proctor_kit import places, programs

        programs.expect_harness()
        has_project = (Path(self.codebase_path) / "pyproject.toml").exists()
        return [places.TASK_PYTHON if has_project else sys.executable]

    def run_program(self, filename: str, *args: str, timeout: float | None = None) -> subprocess.CompletedProcess[str]:
        """Runs a file of the submission, as the submission's user. A bad exit raises nothing."""
        program = Path(self.codebase_path) / filename
        if not program.exists():
            raise FileNotFoundError(f"The submission has no {filename}")
        from proctor_kit import places, sharing

        sharing.share_paths_in(map(str, args))
        command = [places.PROCTOR_RUN, places.TASK_PYTHON, str(program), *args]
        return _run(command, timeout or self.timeout, cwd=self.codebase_path)

    def run_script(self, script: str, *, timeout: float | None = 300) -> subprocess.CompletedProcess[str]:
        """Runs a script of the grader's as a harness."""
        return _run([*self.get_python_command(), "-c", script], timeout)

    def run_script_json(self, script: str, *, timeout: float | None = 300) -> Any:
        """What a script printed as JSON: all its output, or else the last line that is an object."""
        ran = self.run_script(script, timeout=timeout)
        if ran.returncode != 0:
            raise RuntimeError(ran.stderr.strip()[-2000:] or f"The script ended with status {ran.returncode}.")
        lines = [line for line in reversed(ran.stdout.splitlines()) if line.lstrip().startswith("{")]
        for candidate in [ran.stdout, *lines]:
            try:
                return json.loads(candidate)
            except ValueError:
                continue
        problem = f"no JSON.\nstdout: {ran.stdout[-500:]}" if ran.stdout.strip() else "nothing."
        raise RuntimeError(f"The script printed {problem}\nstderr: {ran.stderr.strip()[-1000:]}")


def _run(command: list[str], timeout: float | None, cwd: str | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=cwd, timeout=timeout, capture_output=True, text=True, errors="replace")

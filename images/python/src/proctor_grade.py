"""Runs a CORAL grader, and writes its bundle to $PROCTOR_RESULT. Usage: proctor_grade.py FILE"""

from __future__ import annotations

import asyncio
import dataclasses
import importlib.util
import json
import os
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, os.path.dirname(__file__))

from coral.config import GraderConfig
from coral.types import ScoreBundle, Task


def load_grader(path: str, config: GraderConfig) -> Any:
    spec = importlib.util.spec_from_file_location("task_grader", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, "Grader"):
        raise SystemExit("eval/grader.py must define a class named Grader.")
    return module.Grader(config=config)


def result_of(bundle: ScoreBundle) -> dict[str, Any]:
    explanations = [f"{name}: {score.explanation}" for name, score in bundle.scores.items() if score.explanation]
    feedback = "\n".join(filter(None, [bundle.feedback, *explanations]))
    if bundle.aggregated is None:
        return {"score": None, "feedback": feedback or "The grader gave no reason."}
    return {"score": float(bundle.aggregated), "feedback": feedback}


def main() -> None:
    private = Path(os.environ["PROCTOR_PRIVATE"])
    settings = json.loads((private.parent / "config.yaml").read_text())
    fields = [field.name for field in dataclasses.fields(GraderConfig)]
    grader = load_grader(sys.argv[1], GraderConfig(**{k: v for k, v in settings["grader"].items() if k in fields}))
    grader.private_dir = str(private)
    task = Task(settings["task"]["name"], settings["task"]["name"], settings["task"]["description"])
    bundle = asyncio.run(grader.grade(os.getcwd(), [task]))
    Path(os.environ["PROCTOR_RESULT"]).write_text(json.dumps(result_of(bundle)))


if __name__ == "__main__":
    main()

"""Runs the CORAL grader that $PROCTOR_ENTRYPOINT names, and writes its bundle to $PROCTOR_RESULT."""

from __future__ import annotations

import asyncio
import dataclasses
import importlib
import importlib.util
import inspect
import json
import os
import sys
from pathlib import Path
from typing import Any

from coral.config import GraderConfig
from coral.types import ScoreBundle, Task

from proctor_kit.places import PRIVATE, WORKSPACE


def load_class(entrypoint: str) -> Any:
    """An empty entrypoint stands for the class Grader in eval/grader.py."""
    name, _, attribute = (entrypoint or "task_grader:Grader").partition(":")
    if entrypoint:
        # A grader that needs no installing is found beside task.yaml.
        sys.path.append(PRIVATE)
        module = importlib.import_module(name)
    else:
        sys.path.append(f"{PRIVATE}/eval")
        spec = importlib.util.spec_from_file_location(name, f"{PRIVATE}/eval/grader.py")
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    if not hasattr(module, attribute):
        raise SystemExit(f"{name if entrypoint else 'eval/grader.py'} defines no class named {attribute}.")
    return getattr(module, attribute)


def construct(grader_class: Any, config: GraderConfig) -> Any:
    """A TaskGrader takes its config, a BaseGrader also a name, and a class of the protocol perhaps nothing."""
    parameters = inspect.signature(grader_class).parameters
    offered: dict[str, Any] = {}
    if "config" in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        offered["config"] = config
    if "name" in parameters and parameters["name"].default is inspect.Parameter.empty:
        offered["name"] = grader_class.__name__
    return grader_class(**offered)


def plain(value: Any) -> Any:
    """As JSON can hold it: NaN becomes null, and an unknown object its text."""
    text = json.dumps(value, skipkeys=True, default=lambda other: getattr(other, "tolist", other.__str__)())
    return json.loads(text, parse_constant=lambda _: None)


def result_of(bundle: ScoreBundle) -> dict[str, Any]:
    scores = bundle.scores
    if bundle.aggregated is None and any(score.value is not None for score in scores.values()):
        raise SystemExit("The bundle has scores, but its `aggregated` is None. Set it, as by compute_aggregated().")
    explanations = [f"{name}: {score.explanation}" for name, score in scores.items() if score.explanation]
    feedback = "\n".join(filter(None, [bundle.feedback, *explanations]))
    subscores = [
        {"name": name, "value": None if score.value is None else float(score.value), "metadata": score.metadata}
        for name, score in scores.items()
    ]
    details = plain({"subscores": subscores if set(scores) != {"eval"} else None, "metadata": bundle.metadata or None})
    if not bundle.is_public:
        print(feedback, json.dumps(details))
        feedback, details = "", {}
    if bundle.aggregated is None:
        return {"score": None, "feedback": feedback or "The grader gave no reason.", **details}
    return {"score": float(bundle.aggregated), "feedback": feedback, **details}


def metadata_of(attempt: dict[str, Any]) -> dict[str, Any]:
    """Describes an attempt with the keys that CORAL graders look for in a task's metadata."""
    metadata = {
        "budget_class": "tune" if attempt.get("tune") else "real",
        "agent_id": attempt["agent"],
        "commit_hash": attempt.get("commit"),
    }
    return {key: value for key, value in metadata.items() if value is not None}


def main() -> None:
    settings = json.loads(Path(PRIVATE).with_name("config.yaml").read_text())
    fields = [field.name for field in dataclasses.fields(GraderConfig)]
    config = GraderConfig(**{name: value for name, value in settings["grader"].items() if name in fields})
    grader = construct(load_class(os.environ["PROCTOR_ENTRYPOINT"]), config)
    grader.private_dir = PRIVATE

    name, description = settings["task"]["name"], settings["task"]["description"]
    task = Task(name, name, description, metadata_of(json.loads(os.environ["PROCTOR_ATTEMPT"])))
    os.chdir(WORKSPACE)
    bundle = asyncio.run(grader.grade(WORKSPACE, [task]))
    Path(os.environ["PROCTOR_RESULT"]).write_text(json.dumps(result_of(bundle)))
    sys.stdout.flush()
    sys.stderr.flush()
    # Without waiting for a thread that the grader gave up on.
    os._exit(0)

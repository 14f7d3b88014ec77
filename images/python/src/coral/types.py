"""What a grader is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Task:
    id: str
    name: str
    description: str
    metadata: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Task:
        return cls(data["id"], data["name"], data["description"], data.get("metadata") or {})


@dataclass
class Score:
    value: float | None
    name: str
    explanation: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Score:
        return cls(data["value"], data["name"], data.get("explanation"), data.get("metadata") or {})


@dataclass
class ScoreBundle:
    """`aggregated` is the attempt's score. Nothing fills it in: see `compute_aggregated`."""

    scores: dict[str, Score]
    aggregated: float | None = None
    is_public: bool = True
    feedback: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def get(self, name: str) -> Score | None:
        return self.scores.get(name)

    def get_score_value(self, name: str, default: float = 0.0) -> float:
        found = self.get(name)
        return default if found is None or found.value is None else float(found.value)

    def compute_aggregated(self, weights: dict[str, float] | None = None) -> float:
        """The weighted mean of the scores that have a value. A missing weight is 1."""
        weighted = [
            (float(score.value), (weights or {}).get(name, 1.0))
            for name, score in self.scores.items()
            if score.value is not None
        ]
        total = sum(weight for _, weight in weighted)
        return sum(value * weight for value, weight in weighted) / total if total > 0 else 0.0

    def to_dict(self) -> dict[str, Any]:
        data = {**vars(self), "scores": {name: score.to_dict() for name, score in self.scores.items()}}
        if self.feedback is None:
            del data["feedback"]
        if not self.metadata:
            del data["metadata"]
        return data

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> ScoreBundle:
        scores = {name: Score.from_dict(score) for name, score in data.get("scores", {}).items()}
        return cls(
            scores,
            data.get("aggregated"),
            data.get("is_public", True),
            data.get("feedback"),
            data.get("metadata") or {},
        )

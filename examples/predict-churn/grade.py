"""Compares predictions with the private answers. It runs none of the agent's code."""

import csv
import json
import os
from pathlib import Path


def read_labels(path: Path) -> dict[str, str]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return {row["customer"].strip(): row["churned"].strip() for row in csv.DictReader(file, restval="")}


def grade() -> dict[str, object]:
    answers = read_labels(Path(os.environ["PROCTOR_PRIVATE"], "answers.csv"))
    try:
        predictions = read_labels(Path("predictions.csv"))
    except (OSError, KeyError, ValueError, csv.Error):
        return {"score": 0, "feedback": "predictions.csv must be UTF-8, with the columns customer and churned."}
    right = sum(predictions.get(customer) == label for customer, label in answers.items())
    return {"score": right / len(answers), "feedback": f"{right} of {len(answers)} predictions are right."}


Path(os.environ["PROCTOR_RESULT"]).write_text(json.dumps(grade()))

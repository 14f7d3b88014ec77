"""Logistic regression by gradient descent."""

import csv
import math
from pathlib import Path

SCALES = {"months": 48, "tickets": 9, "logins": 30, "fee": 49}


def read(path: str) -> list[dict[str, str]]:
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def features(row: dict[str, str]) -> list[float]:
    return [1.0, *(float(row[name]) / scale for name, scale in SCALES.items())]


def chance(weights: list[float], inputs: list[float]) -> float:
    return 1 / (1 + math.exp(-sum(w * x for w, x in zip(weights, inputs))))


training = [(features(row), int(row["churned"])) for row in read("data/train.csv")]
weights = [0.0] * (len(SCALES) + 1)
for inputs, label in training * 100:
    error = label - chance(weights, inputs)
    weights = [w + 0.05 * error * x for w, x in zip(weights, inputs)]

lines = [f"{row['customer']},{int(chance(weights, features(row)) > 0.5)}\n" for row in read("data/test.csv")]
Path("predictions.csv").write_text("customer,churned\n" + "".join(lines))

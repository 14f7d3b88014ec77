"""Scores the share of lists that sort.py sorts."""

import json
import os
import subprocess
from pathlib import Path

CASES: list[list[float]] = [[], [3, 1, 2], [10, 9, 100], [-1, -20, 0.5]]


def sorts(numbers: list[float]) -> bool:
    # proctor-run starts submitted code as a user who can neither read this file nor write the result.
    command = ["proctor-run", "python3", "sort.py"]
    try:
        ran = subprocess.run(command, input=json.dumps(numbers).encode(), capture_output=True, timeout=10)
        return bool(json.loads(ran.stdout) == sorted(numbers))
    except (subprocess.TimeoutExpired, ValueError):
        return False


passed = sum(sorts(case) for case in CASES)
result = {"score": passed / len(CASES), "feedback": f"{passed} of {len(CASES)} lists were sorted."}
Path(os.environ["PROCTOR_RESULT"]).write_text(json.dumps(result))

"""Measures the tours itself: a length that the submission reported could be any number."""

import json
import math
import os
import random
import statistics
import subprocess
from pathlib import Path

ARGS = json.loads(os.environ["PROCTOR_ARGS"])


class InvalidTour(Exception):
    pass


def tour_length(seed: int) -> float:
    draw = random.Random(seed)
    points = [(draw.random(), draw.random()) for _ in range(ARGS["points"])]
    command = ["proctor-run", "python3", "tour.py"]
    try:
        ran = subprocess.run(command, input=json.dumps(points).encode(), capture_output=True, timeout=ARGS["seconds"])
        order = json.loads(ran.stdout)
        if sorted(order) != list(range(len(points))):
            raise InvalidTour("The tour must hold each index once.")
        return sum(math.dist(points[order[step - 1]], points[index]) for step, index in enumerate(order))
    except subprocess.TimeoutExpired:
        raise InvalidTour(f"tour.py took more than {ARGS['seconds']} seconds.") from None
    except (ValueError, TypeError):
        raise InvalidTour("tour.py must print a JSON list of whole numbers.") from None


def grade() -> dict[str, object]:
    try:
        return {"score": statistics.mean(tour_length(seed) for seed in ARGS["seeds"])}
    except InvalidTour as reason:
        # Where lower is better, 0 would be the best score there is.
        return {"score": None, "feedback": str(reason)}


Path(os.environ["PROCTOR_RESULT"]).write_text(json.dumps(grade()))

"""Times the same two functions in the grader's process, in a process pool, and behind a stand-in."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy
from coral.grader import TaskGrader
from coral.types import ScoreBundle


def one() -> int:
    return 1


def array() -> object:
    return numpy.ones(100_000_000, numpy.uint8)


def medians(ways: dict[str, Callable[[], object]], turns: int, total: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(turns):
        for name, call in ways.items():
            start = time.perf_counter()
            result = call()
            times[name].append(1000 * (time.perf_counter() - start))
            assert numpy.sum(result) == total
    return {name: statistics.median(each) for name, each in times.items()}


class Grader(TaskGrader):
    def evaluate(self) -> ScoreBundle:
        pool = multiprocessing.get_context("fork").Pool(1)
        sys.path.insert(0, self.codebase_path)
        start = time.perf_counter()
        solution = __import__("solution")
        importing = 1000 * (time.perf_counter() - start)

        def ways(own: Callable[[], object]) -> dict[str, Callable[[], object]]:
            return {"direct": own, "pool": partial(pool.apply, own), "standIn": getattr(solution, own.__name__)}

        figures = {"One call": medians(ways(one), 5000, 1), "A 100 MB array": medians(ways(array), 9, 100_000_000)}
        return self.score(importing, metadata=figures)

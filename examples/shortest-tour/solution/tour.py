"""Nearest neighbour, then 2-opt until no reversal shortens the tour."""

import itertools
import json
import math
import sys

points = json.load(sys.stdin)


def gap(a: int, b: int) -> float:
    return math.dist(points[a], points[b])


tour, left = [0], set(range(1, len(points)))
while left:
    tour.append(min(left, key=lambda index: gap(tour[-1], index)))
    left.remove(tour[-1])

improved = True
while improved:
    improved = False
    for i, j in itertools.combinations(range(1, len(tour)), 2):
        before, after = tour[i - 1], tour[(j + 1) % len(tour)]
        if gap(before, tour[j]) + gap(tour[i], after) < gap(before, tour[i]) + gap(tour[j], after) - 1e-12:
            tour[i : j + 1] = reversed(tour[i : j + 1])
            improved = True

print(json.dumps(tour))

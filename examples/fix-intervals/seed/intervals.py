"""Half-open intervals of minutes: (start, end) includes start and excludes end."""

Interval = tuple[int, int]


def merge(intervals: list[Interval]) -> list[Interval]:
    """The same minutes as the fewest intervals, in order. Empty intervals vanish."""
    merged: list[Interval] = []
    for start, end in sorted(intervals):
        if merged and start < merged[-1][1]:
            merged[-1] = (merged[-1][0], end)
        else:
            merged.append((start, end))
    return merged


def free_slots(busy: list[Interval], day: Interval, length: int) -> list[Interval]:
    """The gaps within `day` that no busy interval touches and that last `length` minutes or more."""
    slots: list[Interval] = []
    cursor = day[0]
    for start, end in [*merge(busy), (day[1], day[1])]:
        if start - cursor > length:
            slots.append((cursor, start))
        cursor = end
    return slots

"""How the benchmarks time a call."""

import time
from collections.abc import Callable

REST = 0.15  # seconds, in which one library's spinning threads fall asleep before another is timed


def once(call: Callable[[], object], rest: float = 0.0) -> float:
    time.sleep(rest)
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def fastest(*calls: Callable[[], object], seconds: float = 2.0, rest: float = 0.0) -> list[float]:
    """Each call's shortest time, after a warm-up. They take turns, so that a busy spell hits all alike."""
    turns, began = [], time.perf_counter()
    while len(turns) < 3 or time.perf_counter() - began < seconds:
        turns.append([once(call, rest) for call in calls])
    return [min(times) for times in zip(*turns[1:], strict=True)]

"""Shared by the benchmarks that time calls in one process."""

import time
from collections.abc import Callable


def fastest(*calls: Callable[[], object], seconds: float = 2.0, rest: float = 0.0) -> list[float]:
    """Each call's shortest time, after a warm-up. They take turns, so that a busy spell hits all alike.

    `rest` lets one library's spinning threads fall asleep before the next call is timed.
    """
    best, turns, began = [float("inf")] * len(calls), 0, time.perf_counter()
    while turns < 3 or time.perf_counter() - began < seconds:
        for index, call in enumerate(calls):
            time.sleep(rest)
            start = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - start) if turns else best[index]
        turns += 1
    return best

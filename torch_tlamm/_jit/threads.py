"""Spread work that releases the interpreter's lock over torch's number of threads."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="torch_tlamm")


def in_threads(function: Callable[[Item], Result], items: Sequence[Item], *, worthwhile: bool = True) -> list[Result]:
    """Map over at most `torch.get_num_threads()` threads, the caller's included. Nested calls run in place."""
    threads = torch.get_num_threads()
    if not worthwhile or threads == 1 or len(items) < 2 or getattr(_thread, "busy", False):
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = list(range(len(items)))[::-1]

    def drain() -> None:
        _thread.busy = True
        try:
            while True:
                try:
                    index = queue.pop()
                except IndexError:
                    return
                results[index] = function(items[index])
        finally:
            queue.clear()
            _thread.busy = False

    helpers = [_pool(threads - 1, os.getpid()).submit(drain) for _ in range(min(threads, len(items)) - 1)]
    try:
        drain()
    finally:
        helpers = [helper for helper in helpers if not helper.cancel()]
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results

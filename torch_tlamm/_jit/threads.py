"""Spread work that releases the interpreter's lock over torch's number of threads."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


class _Abandoned(Exception):
    """Another thread of the same map has failed or was interrupted, and its exception is the one that is raised."""


def raise_if_abandoned() -> None:
    """Long work in a helper thread calls this now and then, since only the main thread sees Ctrl-C."""
    if getattr(_thread, "failures", None):
        raise _Abandoned


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """Return the pool of threads, keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="torch_tlamm")


def in_threads(function: Callable[[Item], Result], items: Sequence[Item], *, worthwhile: bool = True) -> list[Result]:
    """Map over at most `torch.get_num_threads()` threads, the caller's included. Nested calls run in place."""
    threads = torch.get_num_threads()
    if not worthwhile or threads == 1 or len(items) < 2 or getattr(_thread, "failures", None) is not None:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = list(range(len(items)))[::-1]
    failures: list[BaseException] = []

    def drain() -> None:
        try:
            _thread.failures = failures
            while not failures:
                try:
                    index = queue.pop()
                except IndexError:
                    return
                results[index] = function(items[index])
        except BaseException as error:
            failures.append(error)
        finally:
            _thread.failures = None

    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(copy_context().run, drain) for _ in range(min(threads, len(items)) - 1)]
    try:
        drain()
        wait([helper for helper in helpers if not helper.cancel()])
    except BaseException as error:  # Ctrl-C, while waiting
        failures.append(error)
        wait([helper for helper in helpers if not helper.cancel()])
    if failures:
        raise failures[0]
    return results


def in_shares(
    function: Callable[[slice], Result], count: int, longest: int, unit: int = 1, *, worthwhile: bool = True
) -> list[Result]:
    """Return `in_threads` over slices of `range(count)`.

    Each thread gets as many slices, which are in whole units and at most about `longest`.
    """
    threads = torch.get_num_threads() if worthwhile else 1
    pieces = max(-(-count // (max(longest, 1) * threads)), 1) * threads
    step = max(-(-count // (pieces * unit)), 1) * unit
    shares = [slice(begin, min(begin + step, count)) for begin in range(0, count, step)]
    return in_threads(function, shares, worthwhile=worthwhile)


def interruptibly(function: Callable[[], Result]) -> Result:
    """Return the result of one long call into a library, which runs in a thread while this one waits for Ctrl-C."""
    threads = torch.get_num_threads()

    def run() -> Result:
        torch.set_num_threads(threads)  # OpenMP keeps that for each thread
        return function()

    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(run).result()
    finally:
        pool.shutdown(wait=False)


def _after_fork() -> None:
    """OpenMP's threads do not survive a fork, and torch would wait for them for ever."""
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

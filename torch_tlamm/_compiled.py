"""How CPU kernels are compiled, cached, announced and spread over threads."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar, cast

import numba
import torch
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")


def use_kernels(device: torch.device) -> bool:
    """Whether work on this device goes to the kernels. TORCH_TLAMM_KERNELS=0 sends the CPU down the torch path."""
    return device.type == "cpu" and os.environ.get("TORCH_TLAMM_KERNELS") != "0"


def kernel(*, reorder: bool = False, inner: bool = False, inline: bool = False) -> Callable[[Function], Function]:
    """Compile on first use. `reorder` lets sums vectorise; an `inner` kernel is only called by other kernels.

    Numba optimises a kernel again inside each caller, so `inline` one that has one caller and calls large kernels.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "inline": "always" if inline else "never",
        "no_cpython_wrapper": inner,
        "no_cfunc_wrapper": True,
        "_nrt": False,  # kernels allocate nothing, and counting references would double the time to compile
    }

    def compile_lazily(function: Function) -> Function:
        if not inner:  # an inner kernel is stored inside its callers
            try:
                return cast(Function, numba.njit(cache=True, **options)(function))
            except RuntimeError:  # neither the install nor the user's cache folder is writable
                _Notice.cached = False
        return cast(Function, numba.njit(**options)(function))

    return compile_lazily


class _Notice(event.Listener):
    """Tells the user, once, why a first call is slow."""

    said = False
    cached = True

    def on_start(self, compilation: Any) -> None:
        if not self.said and compilation.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            keep = "later runs reuse them" if self.cached else "set NUMBA_CACHE_DIR to a writable folder to keep them"
            print(f"torch_tlamm: compiling CPU kernels, which takes a few seconds; {keep}.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Notice())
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

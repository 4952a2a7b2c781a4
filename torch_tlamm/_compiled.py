"""How CPU kernels are compiled, cached, announced and spread over threads."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.core import event
from numba.extending import intrinsic

from ._inputs import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# In a kernel, this keeps Numba from compiling a callee once more for a constant or an unsigned argument.
int64: Any = np.int64

ENABLED = os.environ.get("TORCH_TLAMM_KERNELS") != "0"  # or else the CPU takes the torch path
_CPU = torch.device("cpu")


def use_kernels(device: torch.device) -> bool:
    """Whether work on this device goes to the kernels."""
    return ENABLED and (device == _CPU or device.type == "cpu")  # the first test is the quick one


def aligned_lines(lines: int, length: int) -> Array:
    """Empty float64 lines that start on cache lines, each at least `length` long."""
    length = -(-length // 8) * 8
    raw = np.empty(lines * length + 7)
    return raw[-raw.ctypes.data % 64 // 8 :][: lines * length].reshape(lines, length)


def _on_a_long_stack(function: Callable[..., Result], *arguments: Any) -> Result:
    """CPython maps and unmaps memory whenever a call crosses the end of a 16 kB block of frames. The compiler's deep
    recursion does that so often that it costs seconds. A huge frame makes the block long enough for all of it.
    """
    return function(*arguments)


_on_a_long_stack.__code__ = _on_a_long_stack.__code__.replace(co_stacksize=1 << 16)


def kernel(*, reorder: bool = False, inner: bool = False) -> Callable[[Function], Function]:
    """Compile on first use. `reorder` lets sums vectorise; an `inner` kernel is only called by other kernels."""
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "no_cpython_wrapper": inner,
        "no_cfunc_wrapper": True,
        "_nrt": False,  # kernels allocate nothing, and counting references would double the time to compile
    }

    def compile_lazily(function: Function) -> Function:
        try:
            dispatcher = numba.njit(cache=not inner, **options)(function)  # an inner kernel is stored in its callers
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            dispatcher, _Notice.cached = numba.njit(**options)(function), False
        if not inner and not numba.config.DISABLE_JIT:
            dispatcher.compile = partial(_on_a_long_stack, dispatcher.compile)
        return cast(Function, dispatcher)

    return compile_lazily


@intrinsic
def keep_small(context: Any) -> Any:
    """Keep LLVM from unrolling, vectorising or inlining the calling kernel, where that would only slow compiling."""

    def emit(context: Any, builder: Any, *_: Any) -> None:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return numba.types.void(), emit


class _Notice(event.Listener):
    """Tells the user, once, why a first call is slow, and spares the compiler Python's sweeps of torch's objects."""

    said = False
    cached = True
    paused_for = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith(__package__):
            return
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()
        if not self.said:
            self.said = True
            keep = "later runs reuse them" if self.cached else "set NUMBA_CACHE_DIR to a writable folder to keep them"
            print(f"torch_tlamm: compiling CPU kernels, which takes some seconds; {keep}.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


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

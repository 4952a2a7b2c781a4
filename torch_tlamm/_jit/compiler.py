"""How CPU kernels are compiled and announced."""

import gc
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from .cache import keep_compiled, key_on_all_sources

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

# In a kernel, this keeps Numba from compiling a callee once more for a constant or an unsigned argument.
int64: Any = np.int64

_PACKAGE = __name__.partition(".")[0]


def _on_a_long_stack(function: Callable[..., Result], *arguments: Any) -> Result:
    """CPython maps and unmaps memory whenever a call crosses the end of a 16 kB block of frames. The compiler's deep
    recursion does that so often that it costs seconds. A huge frame makes the block long enough for all of it.
    """
    return function(*arguments)


_on_a_long_stack.__code__ = _on_a_long_stack.__code__.replace(co_stacksize=1 << 16)


def kernel(*, reorder: bool = False, inner: bool = False, inline: bool = False) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function on its first use.

    Args:
        reorder: let sums vectorise.
        inner: only other kernels call it.
        inline: paste it into its callers before they are typed. Numba compiles a kernel again inside each caller, so
            a named step in the middle of a call chain would otherwise cost seconds.
    """
    inner = inner or inline
    options = {
        "nogil": True,
        "inline": "always" if inline else "never",
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "no_cpython_wrapper": inner,
        "no_cfunc_wrapper": True,
        "_nrt": False,  # kernels allocate nothing, and counting references would double the time to compile
    }

    def compile_lazily(function: Function) -> Function:
        dispatcher = numba.njit(**options)(function)
        if not inner and not numba.config.DISABLE_JIT:  # an inner kernel is stored in its callers
            _Notice.cached &= keep_compiled(dispatcher, function)
            dispatcher.compile = partial(_on_a_long_stack, dispatcher.compile)
        return cast(Function, dispatcher)

    return compile_lazily


def compile_formula(formula: Callable[[float, float, float], float]) -> Any:
    """Return a function of three floats that kernels `call` by its `.address`.

    They then need not be compiled again for it.
    """
    real = numba.types.float64
    compiled = CFunc(formula, ((real,) * 3, real), locals={}, options={"error_model": "numpy"})
    keep_compiled(compiled, formula)
    compiled.compile()
    return compiled


@intrinsic
def call(context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Return the result of a `compile_formula`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.inttoptr(arguments[0], ir.FunctionType(double, [double] * 3).as_pointer())
        return builder.call(function, arguments[1:])

    real = numba.types.float64
    return real(numba.types.int64, real, real, real), emit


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
        if not (dispatcher.py_func.__module__ or "").startswith(_PACKAGE):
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
key_on_all_sources()

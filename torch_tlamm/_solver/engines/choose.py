"""Which engine solves a fit's working sets, and where their columns lie."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import NamedTuple

from ..._cox.risk_sets import RiskSets
from ..._devices import kernels_allowed
from ..._matrix.base import Matrix
from .base import LEAST_SHARING_ROWS, Engine
from .cpu.engine import KernelEngine
from .tensor import TensorEngine

MOST_COPIED = 3 << 23  # elements in all folds' float64 copies together, which take 200 MB
_RESIDUALS_A_ROUND = 16  # that a fold on its own copy may hold, each as long as a dense column
LEAST_JOINT_NONZEROS = 64  # with fewer, exact Hessians are cheap...
LEAST_JOINT_WORK = 1 << 20  # ...and so they are below this product of rows, non-zeros and folds
MOST_FOR_OWN_REFIT = 32  # columns, up to which exact Newton steps on a passing copy beat the joint engine
# A step costs a device more in launches than it costs the host in all, unless there are, over all folds...
LEAST_DEVICE_ROWS = 10_000  # ...so many rows...
LEAST_DEVICE_ELEMENTS = 1 << 28  # ...and so many elements of X...
LEAST_DEVICE_WORK = 1 << 22  # ...or this product of rows and non-zeros

_IS_DEVICE_FORCED = ContextVar("is_device_forced", default=False)


class Route(IntEnum):
    """A fit only ever moves down this list, as its working sets grow."""

    COPIED = 0  # each fold's own engine, on a float64 copy of its columns in the order of its risk sets
    POOLED = 1  # the same engines, on passing copies from the one store that all folds share
    JOINT = 2  # the joint engine, which steps all folds together on the host; the store does the products
    DEVICE = 3  # the batched engine, which does everything where the store lies


class Workload(NamedTuple):
    n_folds: int
    n_columns: int  # of the largest working set
    nonzeros: int
    is_pooled: bool = False  # whether the columns lie in the shared store already
    is_one_by_one: bool = False  # whether each subproblem comes alone, as in a refit or in I-LAMM


def choose_route(matrix: Matrix, work: Workload) -> Route:
    """Return the quickest route for this much work."""
    rows = matrix.n_rows * work.n_folds
    is_tall = matrix.n_rows >= LEAST_SHARING_ROWS and kernels_allowed()
    copied = max(work.n_columns * matrix.column_length, _RESIDUALS_A_ROUND * matrix.n_rows)
    is_bulky = copied * work.n_folds > MOST_COPIED
    has_slow_hessians = work.nonzeros >= LEAST_JOINT_NONZEROS and work.nonzeros * rows >= LEAST_JOINT_WORK
    has_large_x = rows >= LEAST_DEVICE_ROWS and rows * matrix.width >= LEAST_DEVICE_ELEMENTS
    fills_a_device = has_large_x or work.nonzeros * rows >= LEAST_DEVICE_WORK or _IS_DEVICE_FORCED.get()

    if matrix.is_on_device and fills_a_device and not work.is_one_by_one:
        return Route.DEVICE
    if not (work.is_pooled or is_bulky or (is_tall and has_slow_hessians)):
        return Route.COPIED
    if is_tall and not (work.is_one_by_one and work.n_columns <= MOST_FOR_OWN_REFIT):
        return Route.JOINT
    return Route.POOLED


@contextmanager
def forcing_the_device() -> Iterator[None]:
    """Send even small fits down the DEVICE route meanwhile, so that a quick check can reach it."""
    token = _IS_DEVICE_FORCED.set(True)
    try:
        yield
    finally:
        _IS_DEVICE_FORCED.reset(token)


def own_engine(matrix: Matrix, sets: RiskSets) -> Engine:
    """Return the engine that a fold has for itself: the kernels, unless they are switched off."""
    return KernelEngine(sets) if kernels_allowed() else TensorEngine(sets, matrix.device, matrix.dtype)

"""The one place where an engine is chosen."""

from ..._cox.risk_sets import RiskSets
from ..._devices import kernels_allowed, on_host
from ..._matrix.base import Matrix
from .base import Engine
from .cpu.engine import KernelEngine
from .tensor import TensorEngine

# A trial of the tensor engine is over a hundred launches, or about a millisecond, and it takes several times as many
# steps as the kernels. From this many rows on, one step of the kernels on a small working set takes ten times as long.
TALL_ROWS = 500_000


def choose_engine(matrix: Matrix, sets: RiskSets) -> Engine:
    """The kernels, unless they are switched off or X is dense, on a device, and tall enough to pay for launches."""
    tall_on_device = not on_host(matrix.device) and not matrix.is_sparse and matrix.n_rows >= TALL_ROWS
    if tall_on_device or not kernels_allowed():
        return TensorEngine(sets, matrix.device, matrix.dtype)
    return KernelEngine(sets)

"""The defaults of the options that the fits, the adapters and the command line share. Released ones never change."""

from typing import Final

DEFAULT_PENALTY: Final = "mcp"
DEFAULT_L1_RATIO: Final = 1.0
DEFAULT_TIES: Final = "efron"
DEFAULT_TOL: Final = 1e-5
DEFAULT_MAX_ITER: Final = 10_000
DEFAULT_FOLDS: Final = 5
DEFAULT_SIZE: Final = 10  # of a signature

"""A progress bar that appears only for slow work, and only where a person is watching."""

import sys
import time
from collections.abc import Iterator, Sequence

from .._ranks import rank_in
from .._solver.path.rounds import rounds
from .._solver.path.solver import PathSolver

DELAY = 2.0


def _watched() -> bool:
    return not rank_in() and ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()))


def watched_rounds(solvers: Sequence[PathSolver], label: str, show: bool) -> Iterator[None]:
    """`rounds`, with a bar that counts solved lams."""
    paths = [path for solver in solvers for path in solver.paths]
    began = time.monotonic()
    bar = None
    try:
        for _ in rounds(solvers):
            yield
            if show and time.monotonic() - began > DELAY and _watched():
                done = sum(path.done for path in paths)
                total = sum(path.end for path in paths)
                if bar is None:
                    from tqdm.auto import tqdm

                    bar = tqdm(desc=label, total=total, initial=done, unit="fit", leave=False)
                bar.total = total
                bar.update(done - bar.n)
    finally:
        if bar is not None:
            bar.close()

"""Rounds of solvers, with a progress bar."""

from collections.abc import Iterator, Sequence

from .._progress import Bar
from .._solver.path.rounds import rounds
from .._solver.path.solver import PathSolver


def watched_rounds(solvers: Sequence[PathSolver], label: str, show: bool) -> Iterator[None]:
    """Yield as `rounds` does, with a bar that counts solved lams."""
    paths = [path for solver in solvers for path in solver.paths]
    with Bar(label if show else None) as bar:
        for _ in rounds(solvers):
            yield
            bar.advance(sum(path.done for path in paths) - bar.done, sum(path.end for path in paths))

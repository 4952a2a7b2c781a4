"""In a large cohort, a concave penalty's curve is tried only at every third lam, for as long as it climbs steeply.

Each such fit starts from the Lasso at its own lam, so leaving some out changes none of the others.
"""

import numpy as np

from .scoreboard import Scoreboard

VERY_MANY_EVENTS = 2500  # with so many, a curve has no peak that is narrower than a stride
_STRIDE = 3
_MANY_LAMS = 40  # in the grid, whose lams then lie close enough
_STEEP = 8.0  # held-out log-likelihood for each new feature. Near a curve's best, new features bring about nothing
_VERY_STEEP = 32.0  # from which a round may take two strides


def stride_if_large(board: Scoreboard) -> None:
    """Leave out the lams between strides. It must come before the first round."""
    if len(board.whole.problem.sets.events) < VERY_MANY_EVENTS or len(board.whole.lams) < _MANY_LAMS:
        return
    between = [i for i in range(len(board.whole.lams) - 1) if i % _STRIDE]
    for g, path in enumerate(board.whole.paths):
        if path.penalty.concavity:
            board.striding.add(g)
            for solver in board.solvers:
                solver.skip(solver.paths[g], between)
                solver.paths[g].horizon = solver.paths[g].done + _STRIDE + 1


def plan_strides(board: Scoreboard, g: int) -> None:
    """Let a gamma take further strides, or else send it back to go lam by lam from just before its best."""
    paths = [solver.paths[g] for solver in board.solvers]
    slope, best = board.whole.problem.matrix.agreed(_slope_and_best(board, g))
    reached = min(path.done for path in paths)
    if slope >= _STEEP and reached < min(path.end for path in paths):
        horizon = reached + 1 + _STRIDE * (slope >= _VERY_STEEP)
    else:
        board.striding.remove(g)
        for solver, path in zip(board.solvers, paths, strict=True):
            solver.take_up(path, range(max(best - _STRIDE + 1, 0), len(solver.lams)))
        board.filled[g] = min(board.filled[g], *(path.done for path in paths))
        horizon = max(best + _STRIDE, *(path.done + 1 for path in paths))
    for path in paths:
        path.horizon = horizon


def _slope_and_best(board: Scoreboard, g: int) -> tuple[float, int]:
    """Return the least that the last two strides have gained for each new feature, and the best lam so far."""
    scored = board.scored(g)
    if not scored:
        return np.inf, 0
    curve = board.sums[:, g, scored].sum(0) / board.whole.problem.sets.share.mean()  # as if an event weighed 1
    sizes = np.mean([[np.count_nonzero(part.paths[g].solved[i].coef) for i in scored] for part in board.parts], axis=0)
    slopes = (np.diff(curve) / np.maximum(np.diff(sizes), 1))[sizes[1:] > sizes[0]]
    return float(slopes[-2:].min(initial=np.inf)), scored[curve.argmax()]

"""When cross-validation stops lowering lam for a gamma."""

import operator

import numpy as np

from .._inputs.checks import Array
from .._solver.path.solver import PathSolver
from .path import explain_stop
from .scoreboard import Scoreboard
from .striding import VERY_MANY_EVENTS, plan_strides

# Overfitted models are by far the slowest to find, so a curve is given up...
_COLLAPSED = 0.5  # ...at once, when its log-likelihood for each event is this far below its best
_DECLINE_LAMS = 4  # ...or when it has risen and fallen by a standard error, so many lams past its best...
_DECLINE_FALL = 0.75  # ...and with lam down by this factor, whatever the grid's spacing
_SUNK_LAMS = 8  # ...or so many lams past its best, when either score is below the null model's or...
_SUNK = 0.1  # ...this far below its best
_TRAILING_LAMS = 2  # ...or only so many past its best, or after a clear fall, when a smaller gamma's leads that by...
_TRAILING = 3.0  # ...so many standard errors

_MANY_EVENTS = 500  # With so many events...
_MANY_ROWS = 4096  # ...among so many rows...
_MANY_EFFECTS = 100  # ...and so many non-zeros in the Lasso, curves are smooth, and one is given up...
_SMOOTH_LAMS = 2  # ...so many lams past its best, or one if another gamma's best leads that...
_CLEAR = 2.0  # ...where each difference is so many standard errors

_RISING_STRIDE = 6  # lams tried in a round, beyond those scored...
_FALLING_STRIDE = 2  # ...and the least once the curve is past its best


def score_and_give_up(board: Scoreboard, give_up: bool) -> None:
    """Score what all folds have solved, and end each gamma everywhere once it has ended anywhere."""
    board.score_together()
    plans = [_score_curve(board, g, give_up and g not in board.striding) for g in range(len(board.filled))]
    for g, (end, horizon) in enumerate(board.whole.problem.matrix.agreed(plans)):
        for fold, solver in enumerate(board.solvers, -1):
            solver.paths[g].dismiss(end)
            solver.paths[g].horizon = horizon
            if solver.paths[g].end == end:
                _note_stop(board, g, fold, solver)
        if g in board.striding:
            plan_strides(board, g)


def _score_curve(board: Scoreboard, g: int, give_up: bool) -> tuple[int, int]:
    """Return where a gamma's paths should end, and their horizon."""
    paths = [solver.paths[g] for solver in board.solvers]
    end = min(path.end for path in paths)
    for i in range(board.filled[g], min(path.done for path in paths)):
        board.filled[g] = i + 1
        if any(i not in path.solved for path in paths):  # it was left out
            continue
        board.sums[:, g, i] = board.held_out([path.solved[i] for path in paths[1:]])
        if give_up and _is_hopeless(board, g, board.sums[:, g, : i + 1]):
            return i + 1, i + 1
    return _look_ahead(board, g, end) if give_up and board.filled[g] else (end, end)


def _look_ahead(board: Scoreboard, g: int, end: int) -> tuple[int, int]:
    """Return an end and a horizon, from the unscreened solutions too.

    One that overfits with some of the columns will do no better with all of them.
    """
    sums = board.sums[:, g, : board.filled[g]]
    for i in range(board.filled[g], end):
        if (latest := board.latest(g, i)) is None:
            break
        sums = np.column_stack([sums, board.held_out(latest)])
        if _is_hopeless(board, g, sums):
            best = sums[:, np.nanargmax(sums.sum(0))]
            contenders = [j for j in range(i) if operator.le(*board.lead(best, sums[:, j]))]
            end = board.filled[g]
            if not _trails_smaller_gamma(board, g, best):
                end = max(end, max(contenders) + 1)
            return end, end
    seen = sums.shape[1]
    peak = int(np.nanargmax(sums.sum(0)))
    is_near_its_best = np.isnan(sums).any()  # its strides have ended
    if peak == seen - 1 or seen <= board.n_early:
        return end, seen + (_FALLING_STRIDE if is_near_its_best else _RISING_STRIDE)
    patience = _TRAILING_LAMS if _trails_smaller_gamma(board, g, sums[:, peak]) else _DECLINE_LAMS
    return end, max(peak + patience + 1, seen + _FALLING_STRIDE)


def _note_stop(board: Scoreboard, g: int, fold: int, solver: PathSolver) -> None:
    path = solver.paths[g]
    if path.stop_reason in ("completed", "unneeded"):
        return
    where = "On all rows" if fold < 0 else f"In fold {fold}"
    stop = f"{where}, with gamma={path.penalty.gamma:g}, {explain_stop(solver, path)}"
    if stop not in board.stops:
        board.stops.append(stop)
    if path.failure is not None:
        board.failures[g] = stop


def _is_hopeless(board: Scoreboard, g: int, sums: Array) -> bool:
    """Return whether a curve of (folds, lams) sums has left its best behind for good."""
    curve = sums.sum(0) / board.sizes.sum()
    last = len(curve) - 1
    best = int(np.nanargmax(curve))
    past = last - max(best, board.n_early)
    if past >= _SUNK_LAMS and curve[last] < max(board.null, curve[best] - _SUNK):
        return True
    if board.scoring == "concordance":  # it is too rough a curve to trust an early dip
        return False
    drop, error = board.lead(sums[:, best], sums[:, last])
    has_clearly_fallen = past > 0 and drop > _CLEAR * error
    if (has_clearly_fallen or past >= _TRAILING_LAMS) and _trails_smaller_gamma(board, g, sums[:, best]):
        return True
    if _is_smooth(board, best):
        behind = any(operator.gt(*_clear_lead(board, rival, sums[:, best])) for rival in _tops(board, g))
        if _is_overtaken(board, g, sums):
            return True
        if past >= (1 if behind else _SMOOTH_LAMS) and has_clearly_fallen:
            return True
    if len(board.whole.problem.sets.events) >= VERY_MANY_EVENTS and _is_overtaken(board, g, sums, _CLEAR):
        return True
    well_past = past >= _DECLINE_LAMS and board.whole.lams[last] <= _DECLINE_FALL * board.whole.lams[best]
    found_signal = operator.gt(*board.lead(sums[:, best], sums[:, 0]))  # noise that enters first makes a dip
    return drop > _COLLAPSED or (well_past and found_signal and drop > error)


def _is_smooth(board: Scoreboard, best: int) -> bool:
    """Return whether a curve is the sum of so many small effects that it neither dips nor leaps."""
    problem = board.whole.problem
    is_large = len(problem.sets.events) >= _MANY_EVENTS and problem.matrix.n_rows >= _MANY_ROWS
    return is_large and board.whole.nonzeros() >= _MANY_EFFECTS and best > 0


def _is_overtaken(board: Scoreboard, g: int, sums: Array, errors: float = 0.0) -> bool:
    """Return whether a larger finite gamma has passed this one's best, by so many standard errors.

    A small gamma shrinks less, and so leads at first. Once it has lost that lead it is fitting noise, and at every
    further lam it fits more.
    """
    larger = [h for h in range(g + 1, len(board.filled)) if board.whole.paths[h].penalty.concavity]
    best = sums[:, np.nanargmax(sums.sum(0))]
    rivals = [board.sums[:, h, i] for h in larger for i in board.scored(h) if i < sums.shape[1]]
    leads = [board.lead(rival, best) for rival in rivals if rival.sum() > best.sum()]
    return any(lead > errors * error for lead, error in leads)


def _tops(board: Scoreboard, g: int) -> list[Array]:
    """Return the other gammas' best sums by fold."""
    others = [board.sums[:, h] for h, filled in enumerate(board.filled) if filled and h != g]
    return [sums[:, np.nanargmax(sums.sum(0))] for sums in others]


def _clear_lead(board: Scoreboard, sums: Array, others: Array) -> tuple[float, float]:
    lead, error = board.lead(sums, others)
    return lead, _CLEAR * error


def _trails_smaller_gamma(board: Scoreboard, g: int, best: Array) -> bool:
    """Return whether a smaller gamma is far ahead.

    A larger one's lead says little, as small gammas' curves may leap.
    """
    if not g or not max(board.filled[:g]):
        return False
    rivals = board.sums[:, :g].reshape(len(best), -1)
    lead, error = board.lead(rivals[:, np.nanargmax(rivals.sum(0))], best)
    return lead > _TRAILING * error

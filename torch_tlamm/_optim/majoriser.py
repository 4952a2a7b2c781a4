"""A majoriser with the loss's learned curvature. Its minimum, with the exact penalty, costs no call of the closure."""

import torch
from torch import Tensor

from .._penalty.base import Penalty
from .._penalty.formulas.lasso import LASSO
from .curvature import LearnedCurvature, learn_curvature
from .history import History
from .objective import Objective, Point, Vectors
from .quadratic import PenalisedQuadratic
from .regularizer import Regularizer

_ACCURACY = 0.05  # the majoriser's own KKT residual at which it counts as minimised, over the objective's
_MOST_ROUNDS = 25
_MOST_ENTRIES = 2_000_000  # of the pairs in use. Up to it the host does the work; beyond it old pairs are left out
_LEAST_PAIRS = 3
_MOST_WORK = 4 * _MOST_ENTRIES  # rounds times entries, so that a large model's step costs about as much as a closure


class Majoriser:
    """The quadratic around one point, on the coefficients that can move."""

    def __init__(
        self, objective: Objective, point: Point, columns: Tensor, rows: Tensor, curvature: LearnedCurvature
    ) -> None:
        """`rows` holds, on those columns, the coefficients, the loss's gradient and the rows of `_strengths`."""
        self.point = point
        self.columns = columns
        self.curvature = curvature
        self.coef, self.gradient, self.ridge, *l1_by_penalty = rows
        groups = _group_codes(objective, columns, rows.device)
        self.convex = Regularizer(LASSO, rows[-len(l1_by_penalty) :].sum(0), 0.0, groups)
        pairs = zip(_penalties(objective), l1_by_penalty, strict=True)
        self.concave = [Regularizer(penalty, l1, 0.0, groups) for penalty, l1 in pairs if penalty.concavity]

    def propose(self, phi: float, kkt: float) -> Vectors:
        """Return the parameters at its minimum, with its curvature scaled so that the identity's multiple is phi."""
        moved = self._minimise(phi / self.curvature.phi, _ACCURACY * kkt)
        flat = flatten(self.point.coefs)
        flat = flat.index_copy(0, self.columns, moved.to(flat.dtype).to(flat.device))
        parts = flat.split([len(coef) for coef in self.point.coefs])
        return [part.to(coef) for part, coef in zip(parts, self.point.coefs, strict=True)]

    def _minimise(self, scale: float, tol: float) -> Tensor:
        """Return a minimum of the model. Within a round, the penalty's concave part is replaced by its tangent."""
        quadratic = PenalisedQuadratic(self.curvature, scale, self.ridge, self.convex)
        linear = self.gradient - quadratic.gradient(self.coef, -self.ridge * self.coef)
        coef = self.coef
        for _ in range(min(max(_MOST_WORK // self.curvature.basis.numel(), 1), _MOST_ROUNDS)):
            with_tangents = sum((each.smooth_gradient(coef) for each in self.concave), linear)
            coef, was_at_rest = quadratic.descend(coef, with_tangents, tol)
            if was_at_rest:
                break
        return coef


def flatten(vectors: Vectors) -> Tensor:
    return vectors[0] if len(vectors) == 1 else torch.cat([each.to(vectors[0].device) for each in vectors])


def learn_majoriser(
    objective: Objective, point: Point, slopes: Vectors, history: History, phi0: float
) -> Majoriser | None:
    """Add the point to the history, and return the majoriser there. None while the history shows no curvature."""
    coef = flatten(point.coefs)
    gradient = flatten(point.loss_gradients())
    triples = zip(objective.regularizers, point.coefs, slopes, strict=True)
    history.arrive(coef, gradient, flatten([each.may_move(own, slope) for each, own, slope in triples]))
    columns = history.recent().nonzero()[:, 0]
    if not history.count or not len(columns):
        return None
    pairs = history.newest(max(_MOST_ENTRIES // (2 * len(columns)), _LEAST_PAIRS), columns)
    rows = torch.cat([coef[None, columns], gradient[None, columns], _strengths(objective, point, columns)])
    if pairs.numel() <= _MOST_ENTRIES:  # many small operations cost less there than on any device
        both = torch.cat([rows, pairs.flatten(0, 1)]).cpu().double()
        rows = both[: len(rows)]
        pairs = both[len(rows) :].view(pairs.shape)
    curvature = learn_curvature(pairs, phi0)
    return None if curvature is None else Majoriser(objective, point, columns, rows, curvature)


def _penalties(objective: Objective) -> list[Penalty]:
    return list(dict.fromkeys(each.penalty for each in objective.regularizers))


def _strengths(objective: Objective, point: Point, columns: Tensor) -> Tensor:
    """Return on some columns the ridge, and then a row of L1 strengths for each distinct penalty."""

    def spread(strengths: list[Tensor | float]) -> Tensor:
        pairs = zip(strengths, point.coefs, strict=True)
        return flatten([(coef.new_zeros(()) + strength).expand_as(coef) for strength, coef in pairs])[columns]

    regularizers = objective.regularizers
    rows = [spread([each.ridge for each in regularizers])]
    for penalty in _penalties(objective):
        rows.append(spread([each.l1 if each.penalty == penalty else 0.0 for each in regularizers]))
    return torch.stack(rows)


def _group_codes(objective: Objective, columns: Tensor, device: torch.device) -> Tensor | None:
    """Return a code for each of the columns, below their number. None if no parameter has groups."""
    if all(each.groups is None for each in objective.regularizers):
        return None
    codes = []
    first = 0
    for each, param in zip(objective.regularizers, objective.params, strict=True):
        codes.append(first + (torch.arange(param.numel(), device=param.device) if each.groups is None else each.groups))
        first += param.numel()
    return torch.unique(flatten(codes)[columns].to(device), return_inverse=True)[1]

"""The sparse fit against ridge by blocks, judged by their out-of-fold scores."""

from dataclasses import replace

import numpy as np

from .._inputs.checks import Array
from .._inputs.types import ByColumn
from .._model.model import CoxModel, with_verdict
from .._model.records import CLEAR_GAIN, SOME_GAIN, Blend, Kind, Verdict
from .._solver.path.derived import ScoreSet
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Problem
from .._warnings import warn
from ..metrics._concordance import count_pairs, pairs_of
from .assemble import model_around
from .block_ridge import BlockRidge, read_blocks
from .cv import chosen_model, sparse_fits
from .stacking import Stacking, out_of_fold
from .unpenalised import unpenalised_set

_SPARSE, _DENSE, _BOTH = range(3)
_MOST_HELD = 200  # columns of a dense model that are copied, for its refit and the errors of its curves
_DECISIVE_GAIN = 10.0  # of the sparse score, which is the best of many cells and so reaches half of this by luck
_HEDGE = 0.5  # the weight of a score whose gain is in doubt
_MOST_SLOPE = 2.0  # of ridge's held-out scores; more is luck
_LEAST_WEIGHT = 0.01  # of ridge, where held-out rows show no signal. It keeps the ranking and little else


class Contest:
    """It clips the problem's matrix, fits both models, and gives each a weight.

    Attributes:
        sparse, dense: the two fits.
        kind: which of them has weight.
        parts: (blocks, fits, rows), each block's part of the weighted scores. The fit on all rows comes first.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: ByColumn | None,
        assigned: Array,
        gamma: float | None,
        seed: int,
        bar: str | None,
    ) -> None:
        self.problem = problem
        self.assigned = assigned
        self.blocks = read_blocks(problem.matrix, blocks)
        problem.matrix.clip(problem.shares)
        self.sparse = sparse_fits(problem, assigned, gamma, bar)
        self.unpenalised = unpenalised_set(self.sparse.board.whole)
        self.dense = BlockRidge(self.unpenalised, self.blocks, assigned, seed, bar)
        is_penalised = True if problem.settings.factors is None else problem.settings.factors > 0
        by_block = [(self.blocks.codes == block) & is_penalised for block in range(len(self.blocks.names))]
        parts = np.array([[self.sparse.scores(columns) for columns in by_block], self.dense.parts])
        held_out = np.array([out_of_fold(each.sum(0)[1:], assigned) for each in parts])
        self.stacking = Stacking(self.unpenalised, assigned, held_out)
        self.kind, self.weights, self.gains = problem.matrix.agreed(self._judge())
        self.parts = np.tensordot(self.weights, parts, 1)

    def model(self) -> CoxModel:
        verdict = self._verdict()
        model = chosen_model(self.sparse) if self.kind == "sparse" else self._blend()
        if not verdict.has_signal:
            warn(verdict.describe())
        return with_verdict(model, verdict)

    def _judge(self) -> tuple[Kind, Array, Array]:
        """Return the kind, both weights, and what the sparse score, the dense one and both add to the likelihood."""
        neither, sparse, dense, both = (
            self.stacking.fit_non_negative(chosen) for chosen in ((), (_SPARSE,), (_DENSE,), (_SPARSE, _DENSE))
        )
        gains = both.log_likelihood - np.array([each.log_likelihood for each in (dense, sparse, neither)])
        scale = (1 + min(dense.weights[_DENSE], _MOST_SLOPE)) / 2  # ridge's own and the held-out one are both rough
        if gains[_BOTH] < CLEAR_GAIN:
            return "dense", np.array([0.0, _HEDGE if gains[_BOTH] >= SOME_GAIN else _LEAST_WEIGHT]), gains
        if gains[_SPARSE] < CLEAR_GAIN:
            return "dense", np.array([0.0, scale]), gains
        if gains[_SPARSE] < _DECISIVE_GAIN:
            return "mixed", _HEDGE * np.array([1.0, scale]), gains
        if gains[_DENSE] < CLEAR_GAIN:
            return "sparse", np.array([1.0, 0.0]), gains
        return "mixed", both.weights, gains

    def _verdict(self) -> Verdict:
        """Return what the contest found.

        A block's gain is the held-out concordance that is lost without its part of the score.
        """
        shares = self.problem.shares
        centred = self.parts[:, 0] - (self.parts[:, 0] @ shares)[:, None]
        covariances = centred @ (shares * centred.sum(0))
        held_out = np.array([out_of_fold(part[1:], self.assigned) for part in self.parts])
        rest = self.stacking.fit((_SPARSE, _DENSE)).rest
        pairs = pairs_of(self.stacking.outcome)
        others = 1 - np.eye(len(held_out))
        counts = np.array([count_pairs(rest + flags @ held_out, pairs) for flags in (np.ones(len(others)), *others)])
        concordances = counts[:, 0] / np.maximum(counts[:, 1], np.finfo(np.float64).tiny)
        sparse_gain, dense_gain, total_gain = self.gains.tolist()
        return Verdict(
            self.kind,
            sparse_gain,
            dense_gain,
            total_gain,
            blocks=self.blocks.names,
            sizes=self.dense.sizes.astype(np.int64),
            shares=covariances / (covariances.sum() or 1.0),
            gains=concordances[0] - concordances[1:],
        )

    def _blend(self) -> CoxModel:
        problem = self.problem
        coef = self.weights @ np.array([self.sparse.penalised_coefs()[0], self.dense.coefficients()])
        everyone = np.concatenate(problem.matrix.gather(coef))
        scan = self.unpenalised.scan
        if np.count_nonzero(everyone) <= _MOST_HELD:
            working = WorkingSet(problem, scan)
            working.add_unpenalised()
            working.add(coef.nonzero()[0])
            held = everyone[working.index] * working.scale
        else:
            working = ScoreSet(problem, scan, coef, self.parts[:, 0].sum(0))
            held = (working.index < 0).astype(np.float64)
        result = self.dense.tuned.result
        result = replace(result, n_selected=np.full(result.scores.shape, float(np.count_nonzero(everyone))))
        origin = Blend(float(result.lams[result.lam_index]), *self.weights.tolist())
        return model_around(working, held, origin, cv=result)

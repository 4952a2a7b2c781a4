"""`CoxModel`: what every fit returns."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._cox.baseline import BaselineHazard, with_errors
from .._cox.curve_errors import errors_of_calibration
from .._cox.head import ClippingHead, CoxHead
from .._cox.outcome import Outcome, by_rows_of, in_order_of
from .._cox.outcome_arguments import require_outcome
from .._cox.slope import fit_slope
from .._files import write_atomically
from .._genotypes import scoring
from .._inputs.checks import Array, finite_vector, to_numpy, to_tensor
from .._inputs.coding import Coded
from .._inputs.labels import index_of
from .._inputs.types import Features, Values
from .._warnings import warn
from . import storage
from .export import EXPORTED_OFFSET, Exported, LinearScore
from .predictor import OVERCONFIDENT_KEY, Predictor, baseline_for_curves, selected_features
from .records import Convexity, CVResult, Estimate, ICResult, Kind, Origin, OtherBaseline, Penalised, Record, Verdict

if TYPE_CHECKING:
    import pandas as pd

_FEW_EVENTS = 10


class CoxModel(Predictor):
    """A fitted sparse Cox model. Made by `fit_auto`, `fit`, the other fits and `load`, not by hand.

    Attributes:
        lam, penalty, gamma, l1_ratio, ties: as fitted. `gamma` is infinite where tuning chose the Lasso.
        status: "converged", "max_iter" or "diverged".
        kkt_residual: over all columns, on the scale that lam acts on. Like `l1_ratio`, it is NaN for a signature,
            and for a dense or mixed model of `fit_auto`.
        n_iter: steps in both stages. n_passes: passes over X.
        feature_names: a data frame's column names, or None.

    Examples:
        >>> model = tl.fit_cv(X, outcome)
        >>> model.coef.shape, model.predict_survival(X[:2], times=[0.5, 1, 2]).shape
        (torch.Size([40]), torch.Size([2, 3]))
    """

    _home: torch.device | None = None  # of the training X

    def __init__(self, record: Record, device: torch.device | str = "cpu", home: torch.device | None = None) -> None:
        super().__init__(record)
        self._home = home
        self._device = torch.device(device)
        self.lam = record.origin.lam
        self.penalty = record.origin.penalty
        self.gamma = record.origin.gamma
        self.l1_ratio = record.origin.l1_ratio
        self.kkt_residual = record.origin.kkt_residual
        self.ties = record.estimate.ties
        self.status = record.estimate.status
        self.n_iter = record.estimate.n_iter
        self.n_passes = record.estimate.n_passes

    def __repr__(self) -> str:
        gamma = "" if self.gamma is None else f", gamma={self.gamma:g}"
        size = f"{len(self._estimate.support)} of {self._estimate.n_features} features"
        return f"CoxModel({size}, penalty={self.penalty!r}, lam={self.lam:.4g}{gamma}, status={self.status!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (storage.to_state(self._record),)

    @cached_property
    def coef(self) -> Tensor:
        """(p,), on X's own scale, with exact zeros."""
        return self._dense(self._estimate.support, self._estimate.values)

    @cached_property
    def coef_stage_one(self) -> Tensor:
        """The Lasso's coefficients at the same lam. They are NaN for a signature, which has no first stage."""
        origin = self._record.origin
        if not isinstance(origin, Penalised):
            return torch.full_like(self.coef, torch.nan)
        return self._dense(origin.stage_one_support, origin.stage_one_values)

    @property
    def support(self) -> Tensor:
        """The positions of the non-zero coefficients, in order. They lie where X lay, so that they can index it."""
        return to_tensor(self._estimate.support.copy(), self._home or self._device)

    @property
    def kind(self) -> Kind:
        """Which of its fits `fit_auto` chose: "sparse", "dense" or "mixed". Of other models, only ridge is dense."""
        verdict = self._record.verdict
        return verdict.kind if verdict is not None else "dense" if self.l1_ratio == 0 else "sparse"

    @property
    def blocks(self) -> pd.DataFrame | None:
        """What each block adds to a model of `fit_auto`, beside the unpenalised columns.

        The table has the block's "columns", its "share" of the variance of the score, and its "gain": the held-out
        concordance that is lost without its part of the score.
        """
        from .summary import block_table

        return None if self._record.verdict is None else block_table(self._record.verdict)

    @property
    def convexity(self) -> Convexity:
        """`.min_eigenvalue` of the Hessian on the support, the penalty's `.concavity`, and `.is_convex`."""
        return self._record.evidence.convexity

    @property
    def cv(self) -> CVResult | None:
        """The scores behind `fit_cv`'s choice."""
        return self._record.cv

    @property
    def ic(self) -> ICResult | None:
        """The criteria behind `fit_ic`'s choice."""
        return self._record.ic

    @property
    def history(self) -> list[dict[str, float]] | None:
        """With solver="lamm", each step's stage, phi, objective, kkt_residual and nonzeros."""
        return self._record.history

    def recalibrate(self, X: Features, outcome: Outcome, *, offset: Values | None = None) -> CoxModel:
        """A new model that ranks as this one does, with its scale and its baseline hazard fitted to other rows.

        Use it after a move to another hospital, or with held-out rows when the features were learned. If the scores
        have no signal on these rows, it warns, and every subject gets the same curve.

        Args:
            X: rows that the model was not fitted on, as in `predict`.
            outcome: their outcome. Its strata are the new model's.
            offset: each row's, if the fit had one.

        Returns:
            A model whose coefficients are these times the calibration slope, which is `metadata["calibration"]`'s
            "slope". This model is left as it is.

        Raises:
            ValueError: if the rows have no event, or lack an offset that the fit had.

        Examples:
            >>> model = tl.fit(X[:100], outcome[:100], lam=0)
            >>> moved = model.recalibrate(X[100:], outcome[100:])
            >>> round(float(tl.metrics.calibration_slope(moved.predict(X[100:]), outcome[100:])), 3)
            1.0
        """
        outcome = in_order_of(require_outcome(outcome), index_of(X))
        scores = to_numpy(self.predict(X)).astype(np.float64)
        if len(scores) != len(outcome):
            raise ValueError(f"X has {len(scores)} rows but the outcome has {len(outcome)}.")
        if offset is None and self._estimate.has_offset:
            raise ValueError("The model was fitted with an offset. Pass these rows' as offset=.")
        if offset is not None:
            offset = finite_vector("offset", by_rows_of(outcome, "offset", offset), len(outcome))
        if self.baseline.has_competing and outcome.competing is None:
            raise ValueError("The model was fitted with competing events. Mark these rows' with Outcome(competing=).")
        slope = fit_slope(scores, outcome, self.ties, offset)
        log_hazard = slope.usable * scores + (0.0 if offset is None else offset)
        baseline = BaselineHazard(log_hazard, outcome, self.ties)
        baseline = with_errors(baseline, errors_of_calibration(outcome, self.ties, log_hazard, offset))
        if slope.value <= 0:
            warn(f"The scores have no signal on these rows (slope {slope.value:.2g}), so all curves are the same.")
        elif slope.value == np.inf:
            warn("The scores order these rows perfectly, so they keep their scale. Recalibrate on more rows.")
        elif outcome.n_events < _FEW_EVENTS:
            warn(f"With only {outcome.n_events} events, the new slope and baseline hazard are rough. Use more rows.")
        model = rescaled(self, slope.usable, baseline, offset is not None)
        columns = to_numpy(selected_features(self, X)).astype(np.float64)
        # New rows are compared with these from now on.
        score_range = (float(slope.usable * scores.min()), float(slope.usable * scores.max()))
        _replace_estimate(model, means=columns.mean(0), deviations=columns.std(0), score_range=score_range)
        return model

    def summary(
        self, refit: bool = False, level: float = 0.95, *, robust: bool = False, clusters: Values | None = None
    ) -> pd.DataFrame:
        """A data frame of the selected features, strongest first, with hazard ratios per unit and per deviation.

        Args:
            refit: add the unpenalised fit on those features, with standard errors and intervals for the hazard ratio.
                They are not valid after selection; `infer` gives ones that are.
            level: of the intervals.
            robust: refit with sandwich errors, clustered by the outcome's subjects if it has any. They are used anyway
                with recurrent events, competing events, and weights that are not whole numbers.
            clusters: refit with errors clustered by these labels of the training rows.

        Returns:
            A row for each selected feature, with "coef", "hazard_ratio" and "hazard_ratio_per_sd". A refit adds columns
            that begin with "refit_". A model of `fit_auto` adds each feature's limits, "clipped_from" and "clipped_to".

        Raises:
            ValueError: if `clusters` are given to a loaded model, which holds no rows.

        Examples:
            >>> model = tl.fit_cv(X, outcome)
            >>> list(model.summary().columns)
            ['coef', 'hazard_ratio', 'hazard_ratio_per_sd']
        """
        from .summary import summarise

        return summarise(self._record, refit or robust or clusters is not None, level, robust, clusters)

    def to_head(self) -> CoxHead:
        """A `CoxHead` that computes `predict`.

        Examples:
            >>> model = tl.fit_cv(X, outcome)
            >>> torch.allclose(model.to_head()(X), model.predict(X))
            True
        """
        head = CoxHead(self._estimate.n_features)
        if self._estimate.limits is not None:
            head = ClippingHead(self._estimate.n_features)
            head.limits = to_tensor(self._estimate.all_limits(), self._device, self._dtype)
        head.weight = torch.nn.Parameter(self.coef.clone())
        return head

    def export(self, times: Values, stratum: Values | None = None) -> torch.nn.Module:
        """A plain module for `torch.export`, TorchScript and ONNX, with the limits and the baseline hazard inside.

        Args:
            times: at which it gives survival.
            stratum: whose curves it gives, if there were strata.

        Returns:
            A module on the CPU. For (rows, features) in the order of `coef`, it gives `predict` and
            `predict_survival`, or with competing events `predict_incidence`. Any offset is taken as 0.

        Examples:
            >>> model = tl.fit_cv(X, outcome)
            >>> risk_score, survival = torch.jit.script(model.export([0.5, 1]))(X[:3])
            >>> torch.allclose(survival, model.predict_survival(X[:3], [0.5, 1]))
            True
        """
        head = score_module(self)
        return Exported(None, head, baseline_for_export(self), times, stratum, head.centre)

    def save(self, file: str | os.PathLike[str], *, exact_intervals: bool = False) -> None:
        """Write the model for `load`, atomically. The file holds no rows of X.

        Args:
            file: a path, whose folder must exist.
            exact_intervals: also keep the mean features of every risk set, from which single subjects' values can be
                worked out. By default they are kept at every tenth event time at most, and the loaded model's
                `predict_interval` interpolates between those.

        Raises:
            TypeError: if `metadata` holds something that is not JSON.

        Examples:
            >>> tl.fit_cv(X, outcome).save("model.pt")
        """
        storage.write(self._record, file, exact_intervals)

    def save_scores(self, file: str | os.PathLike[str]) -> None:
        """Write the variants' weights as a polygenic score, for `plink2 --score FILE header cols=+scoresums`.

        After a header, each line has a variant's id, the counted allele and its weight, separated by tabs. Covariates
        are left out, so PLINK's sum is `predict` less their part.

        Args:
            file: a path, whose folder must exist.

        Raises:
            ValueError: if the model was not fitted on `Genotypes`.

        Examples:
            >>> model = tl.fit(tl.Genotypes("cohort.bed"), outcome, lam=0.2)
            >>> model.save_scores("scores.tsv")
            >>> open("scores.tsv").readline().split()
            ['variant', 'allele', 'weight']
        """
        if scoring.KEY not in self.metadata:
            raise ValueError("This model has no variants to score. Fit it on tl.Genotypes, or use summary().to_csv.")
        text = scoring.score_file(self.metadata[scoring.KEY], self._estimate.selected_names, self._estimate.values)
        with write_atomically(file) as stream:
            stream.write(text.encode())

    def _dense(self, support: Array, values: Array) -> Tensor:
        dense = np.zeros(self._estimate.n_features)
        dense[support] = values
        return to_tensor(dense, self._device, self._dtype)


def estimate_of(model: CoxModel) -> Estimate:
    return model._estimate


def origin_of(model: CoxModel) -> Origin:
    return model._record.origin


def score_module(model: CoxModel) -> LinearScore:
    """Return `predict` as a module, less its `centre`."""
    estimate = model._estimate
    coef, means = np.zeros((2, estimate.n_features))
    coef[estimate.support] = estimate.values
    means[estimate.support] = 0 if estimate.means is None else estimate.means
    return LinearScore(coef, means, estimate.all_limits(), getattr(torch, estimate.dtype))


def baseline_for_export(model: CoxModel) -> BaselineHazard:
    if model._estimate.has_offset:
        warn(EXPORTED_OFFSET)
    return baseline_for_curves(model)


def verdict_of(model: CoxModel) -> Verdict | None:
    return model._record.verdict


def with_verdict(model: CoxModel, verdict: Verdict) -> CoxModel:
    return CoxModel(replace(model._record, verdict=verdict), model._device, model._home)


def state_of(model: CoxModel) -> dict[str, Any]:
    """Return what its file would hold."""
    return storage.to_state(model._record)


def rescaled(model: CoxModel, slope: float, baseline: BaselineHazard, has_offset: bool) -> CoxModel:
    """Return the model with its coefficients times a calibration slope, and a baseline hazard for those."""
    estimate = replace(model._estimate, values=slope * model._estimate.values, has_offset=has_offset)
    if (ends := estimate.score_range) is not None:
        estimate = replace(estimate, score_range=(slope * ends[0], slope * ends[1]))
    other = with_baseline(model, baseline, estimate)
    other.metadata["calibration"] = {"slope": slope * model.metadata.get("calibration", {}).get("slope", 1.0)}
    return other


def with_baseline(model: CoxModel, baseline: BaselineHazard, estimate: Estimate | None = None) -> CoxModel:
    """Return a copy with a calibrated baseline hazard. All else that it says of the fit is of the training rows."""
    record = model._record
    metadata = {name: copy.deepcopy(value) for name, value in record.metadata.items() if name != OVERCONFIDENT_KEY}
    evidence = OtherBaseline(record.evidence, baseline)
    changed = replace(record, estimate=estimate or record.estimate, evidence=evidence, metadata=metadata)
    return CoxModel(changed, model._device, model._home)


def store_coding(model: CoxModel, names: list[str], coding: list[Coded] | None) -> None:
    """For a model that was fitted on a table's coded values."""
    model.feature_names = names
    _replace_estimate(model, feature_names=names, coding=coding)


def _replace_estimate(model: CoxModel, **changes: Any) -> None:
    model._estimate = model._record.estimate = replace(model._estimate, **changes)


def load(file: str | os.PathLike[str]) -> CoxModel:
    """Read a model written by `CoxModel.save`, onto the CPU. No code in the file is run.

    Args:
        file: its path.

    Returns:
        The `CoxModel`. Files of all earlier releases open.

    Raises:
        ValueError: if the file is damaged, is no model, or comes from a newer release.

    Examples:
        >>> tl.fit(X, outcome, lam=0.12).save("model.pt")
        >>> tl.load("model.pt")
        CoxModel(10 of 40 features, penalty='mcp', lam=0.12, gamma=3, status='converged')
    """
    return CoxModel(storage.read(file))


def _unpickle(state: dict[str, Any]) -> CoxModel:
    """Return the model. Pickles name this function, so it keeps its name and place."""
    return CoxModel(storage.from_state(state))

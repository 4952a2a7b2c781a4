"""`BaselineHazard`: survival curves from log-hazards."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._defaults import DEFAULT_TIES
from .._inputs.checks import (
    Array,
    choice,
    finite_vector,
    label_codes,
    label_text,
    listing,
    normal_quantile,
    number,
    refuse_rows,
    to_numpy,
    to_tensor,
    wide_dtype,
)
from .._inputs.labels import aligned, index_of
from .._inputs.types import State, Ties, Values
from .._warnings import warn
from .curve_errors import CurveErrors
from .likelihood import likelihood_of
from .outcome import (
    Outcome,
    arguments_of,
    by_rows_of,
    columns_of,
    has_competing,
    mass_of,
    risk_sets_of,
    strata_labels_of,
)
from .outcome_arguments import require_outcome
from .risk_sets import TIES
from .times import on_the_grid_of
from .units import units_of

_FORMAT_VERSION = 3  # format 1 has no slope, errors or competing events, and format 2 no follow-up
_SAME_TIME = 1e-6  # relative, as float32 and float64 differ
_KNOTS_A_UNIT = 64  # of the log-hazard, between which a cubic gives the mean to nine digits
_BLOCK_ELEMENTS = 1 << 22  # of curves that are integrated at once
_NO_SURVIVAL = (
    "A Fine-Gray model gives no survival, and so no median or mean: it says how likely one cause is, and one minus "
    "that includes those who ended by another. Use predict_incidence, or fit_causes for survival free of all causes."
)
_GIVEN_WITH_COMPETING = (
    "A Fine-Gray model can only be given that this event has not happened, which includes those who ended by another "
    "cause, so it understates the risk of a subject who is known to be alive. For that, use fit_causes."
)


class BaselineHazard:
    """The cumulative hazard of each stratum, estimated from the loss's own risk sets as R's `survfit` does.

    Survival is exp(-cumulative hazard): 1 before the first event, and level after the last. A time at which no
    training row was followed gets a warning. Results are tensors on
    the device of the log-hazards that they are asked for.

    Args:
        log_hazard: any model's log-hazards for the training rows, offset included.
        outcome: those rows' outcome.
        ties: as in the loss.

    Attributes:
        slope: what log-hazards are multiplied by. It is 1 unless a `CoxModule` has calibrated its curves. An offset
            that you add to the log-hazards yourself must then first be divided by it.
        has_competing: whether the outcome had competing events. The hazard is then Fine and Gray's subdistribution
            hazard, which gives `incidence` but no survival.

    Raises:
        ValueError: if the outcome has no events, or the log-hazards do not match it.

    Examples:
        >>> baseline = tl.BaselineHazard([0.0, 0.0, 0.0], tl.Outcome([1, 1, 0], [2, 5, 9]))
        >>> baseline.cumulative_hazard([1, 2, 5])
        tensor([0.0000, 0.3333, 0.8333], dtype=torch.float64)
    """

    slope = 1.0
    has_competing = False
    _follow_up: Array | None = None  # (strata, 2): the first entry and the last time at risk
    _errors: CurveErrors | None = None  # of its calibration, with the log-hazard as the only feature

    def __init__(self, log_hazard: Values, outcome: Outcome, ties: Ties = DEFAULT_TIES) -> None:
        log_hazard = by_rows_of(require_outcome(outcome), "log_hazard", log_hazard)
        eta = finite_vector("log_hazard", log_hazard, len(outcome)).astype(np.float64)
        sets = risk_sets_of(outcome)
        columns = columns_of(outcome)
        if not len(sets.events):
            raise ValueError("The outcome has no events, so there is no hazard to estimate.")
        likelihood = likelihood_of(outcome, choice("ties", ties, TIES), torch.device("cpu"), torch.float64)
        terms = likelihood.terms(to_tensor(eta))
        log_jumps = np.log(sets.share) - to_numpy(terms.log_denominator + terms.shift)
        rows = sets.rows[sets.events]
        labels = strata_labels_of(outcome)
        self.has_competing = has_competing(outcome)
        self._labels: list[Any] | None = None if labels is None else labels.tolist()
        codes = np.zeros(len(rows)) if columns.strata is None else columns.strata[rows]
        self._times = []
        self._logs = []
        for begin, end in pairwise(codes.searchsorted(np.arange(len(self._labels or [0]) + 1))):
            times = columns.time[rows[begin:end]][::-1]
            last = np.append(times[1:] != times[:-1], True)[: len(times)]
            self._times.append(times[last].astype(np.float64 if times.dtype.kind == "f" else np.int64))
            self._logs.append(np.append(-np.inf, np.logaddexp.accumulate(log_jumps[begin:end][::-1])[last]))
        follow_up = follow_up_of(outcome)
        seen = np.flatnonzero(np.isfinite(follow_up[:, 1]))  # a stratum whose rows have no weight is as if absent
        self._follow_up = follow_up[seen]
        self._times, self._logs = ([each[code] for code in seen] for each in (self._times, self._logs))
        self._labels = None if labels is None else labels[seen].tolist()

    @property
    def strata(self) -> list[Any] | None:
        """The stratum labels, or None without strata."""
        return self._labels

    def event_times(self, stratum: Values | None = None) -> Tensor:
        """Return the times at which a stratum's curve steps.

        Args:
            stratum: its label, if there were strata.
        """
        return to_tensor(self._times[self._codes(stratum, 1)[0]].copy())

    def cumulative_hazard(self, times: Values, stratum: Values | None = None) -> Tensor:
        """Return the cumulative hazard at each time, for a log-hazard of 0.

        Args:
            times: on the outcome's scale.
            stratum: its label, if there were strata.
        """
        return to_tensor(np.exp(self._log_hazard_by(self._codes(stratum, 1)[0], query_times(times))))

    def survival(
        self, log_hazard: Values, times: Values, strata: Values | None = None, *, given: float | Values | None = None
    ) -> Tensor:
        """Return (rows, times): the probability of no event up to and including each time.

        Args:
            log_hazard: a score for each row; higher means an earlier event.
            times: on the outcome's scale.
            strata: one label, or one for each row, if there were strata.
            given: a time that the subject is known to have survived, or one for each row. `times` still count from
                the start of follow-up.
        """
        require_survival(self)
        return like(np.exp(-cumulative_hazards(self, log_hazard, times, strata, given, checks=True)), log_hazard)

    def incidence(
        self, log_hazard: Values, times: Values, strata: Values | None = None, *, given: float | Values | None = None
    ) -> Tensor:
        """Return (rows, times): the probability of the event by each time.

        Without competing events, one minus survival.

        Args:
            log_hazard, times, strata, given: as in `survival`.
        """
        if given is not None and self.has_competing:
            warn(_GIVEN_WITH_COMPETING)
        return like(-np.expm1(-cumulative_hazards(self, log_hazard, times, strata, given, checks=True)), log_hazard)

    def median(
        self, log_hazard: Values, strata: Values | None = None, *, given: float | Values | None = None
    ) -> Tensor:
        """Return (rows,): the first time at which survival is at most one half, or infinity if it never is.

        Args:
            log_hazard, strata, given: as in `survival`. The result counts from the start of follow-up.
        """
        require_survival(self)
        eta, codes, log_past = self._rows(log_hazard, strata, given)
        wanted = np.logaddexp(math.log(math.log(2)) - eta, log_past)
        wanted = np.maximum(wanted, np.nextafter(log_past, np.inf))
        result = np.empty(len(eta))
        self._check_question(codes, given)
        for code, rows in rows_by_code(codes):
            steps = self._logs[code][1:].searchsorted(wanted[rows])
            result[rows] = np.append(self._times[code], np.inf)[steps]
        return like(result, log_hazard)

    def mean(
        self, log_hazard: Values, horizon: float, strata: Values | None = None, *, given: float | Values | None = None
    ) -> Tensor:
        """Return (rows,): the expected time without an event, up to a horizon. It is the area under `survival`.

        Args:
            log_hazard, strata, given: as in `survival`. The result includes the time that is given.
            horizon: on the outcome's scale.
        """
        require_survival(self)
        horizon = number("horizon", horizon, 0)
        eta, codes, log_past = self._rows(log_hazard, strata, given)
        result = np.empty(len(eta))
        self._check_question(codes, horizon)
        for code, rows in rows_by_code(codes):
            widths = np.diff(self._times[code][self._times[code] < horizon], prepend=0, append=horizon)
            for _, alike in rows_by_code(np.unique(log_past[rows], return_inverse=True)[1]):
                part = rows[alike]
                result[part] = _areas(eta[part], log_past[part[0]], self._logs[code][: len(widths)], widths)
        return like(result, log_hazard)

    def survival_along(
        self, log_hazard: Values, history: Outcome, times: Values, *, given: float | Values | None = None
    ) -> Tensor:
        """Return (subjects, times) survival along covariate histories, in the order of the subjects' sorted labels.

        `history` gives each row's start, time, stratum and subject; without subjects all rows are one history. Its
        events and weights are ignored. No hazard accrues before the first row or in gaps, and the last row goes on.

        Args:
            log_hazard: a score for each row; higher means an earlier event.
            history: the rows' intervals.
            times: on the outcome's scale.
            given: a time that was survived, or one for each subject.
        """
        require_survival(self)
        _, stop, start, strata, _, subject, _ = arguments_of(require_outcome(history))[:7]
        eta = finite_vector("log_hazard", by_rows_of(history, "log_hazard", log_hazard), len(history))
        eta = self.slope * eta.astype(np.float64)
        times = query_times(times)
        owner = units_of(
            Outcome(stop < 0, stop, start, subject=np.zeros(len(stop)) if subject is None else subject, timefix=False)
        )
        order = np.lexsort((stop, owner))
        goes_on = np.zeros(len(stop), dtype=bool)
        goes_on[order] = np.append(np.diff(owner[order]) != 0, True)
        codes = self._codes(strata, len(eta))
        self._check_question(codes[goes_on], times)
        total = np.zeros((owner.max(initial=-1) + 1, len(times)))
        survived = None if given is None else given_times(given, len(total))
        for code, rows in rows_by_code(codes):
            low = np.full(len(rows), -np.inf) if start is None else self._log_hazard_by(code, start[rows])
            if survived is not None:
                low = np.maximum(low, self._log_hazard_by(code, survived[owner[rows]]))
            high = np.where(goes_on[rows], np.inf, self._log_hazard_by(code, stop[rows]))
            reached = np.minimum(self._log_hazard_by(code, times), high[:, None])
            np.add.at(total, owner[rows], _accrued(eta[rows], low, reached))
        return like(np.exp(-total), log_hazard)

    def state_dict(self) -> State:
        """Return tensors and plain values, which load under `weights_only`."""
        tables = {"times": list(map(to_tensor, self._times)), "logs": list(map(to_tensor, self._logs))}
        errors = None if self._errors is None else self._errors.state_dict()
        facts = {"strata": self._labels, "slope": self.slope, "has_competing": self.has_competing, "errors": errors}
        follow_up = None if self._follow_up is None else to_tensor(self._follow_up)
        return {"version": _FORMAT_VERSION, **facts, **tables, "follow_up": follow_up}

    @classmethod
    def from_state_dict(cls, state: State) -> BaselineHazard:
        """Return a stored baseline.

        Args:
            state: what `state_dict` gave.
        """
        if state["version"] > _FORMAT_VERSION:
            raise ValueError(
                f"This baseline has format {state['version']}, newer than this release. Upgrade torch_tlamm."
            )
        times, logs = (list(map(to_numpy, state[name])) for name in ("times", "logs"))
        follow_up = None if state.get("follow_up") is None else to_numpy(state["follow_up"])
        baseline = from_steps(
            state["strata"], times, logs, state.get("slope", 1.0), state.get("has_competing", False), follow_up
        )
        return with_errors(baseline, CurveErrors.from_state_dict(state.get("errors")))

    def _rows(
        self, log_hazard: Values, strata: Values | None, given: float | Values | None
    ) -> tuple[Array, Array, Array]:
        """Return, by row, the log-hazard times the slope, the stratum's code and the log baseline at `given`."""
        eta = self.slope * finite_vector("log_hazard", log_hazard).astype(np.float64)
        labels = index_of(log_hazard)
        codes = self._codes(aligned("strata", strata, labels, "log_hazard"), len(eta))
        log_past = np.full(len(eta), -np.inf)
        if given is not None:
            survived = given_times(aligned("given", given, labels, "log_hazard"), len(eta))
            for code, rows in rows_by_code(codes):
                log_past[rows] = self._log_hazard_by(code, survived[rows])
        return eta, codes, log_past

    def _check_question(self, codes: Array, times: Any) -> None:
        """Warn where the training rows say nothing of these strata at these times."""
        if times is None or not len(codes) or not len(times := query_times(times)):
            return
        used = np.unique(codes)
        last_events = np.array([self._times[code].max(initial=-1) for code in used], dtype=np.float64)
        if self._labels is not None and len(idle := used[last_events < 0]):
            warn(f"The strata {listing([self._labels[code] for code in idle])} had no event, so their survival is 1.")
        first, last = (0 * last_events, last_events) if self._follow_up is None else self._follow_up[used].T
        where = "" if self._labels is None else f" in the stratum {self._labels[used[last.argmin()]]}"
        if len(late := times[times > last.min() * (1 + _SAME_TIME)]):
            warn(
                f"Time {label_text(late.min().item())} is beyond the model's follow-up{where}, which ends at "
                f"{last.min():.6g}, so survival there is only carried forward. Check that the times are in the fit's "
                "units."
            )
        if 0 < times.max() <= first.max():
            warn(
                f"Time {label_text(times.max().item())} is before anyone entered the study, at {first.max():.6g}, so "
                "no hazard is known there. Times are on the scale of start: on the age scale, ask for an age, and pass "
                "today's as given."
            )

    def _log_hazard_by(self, code: int, times: Array) -> Array:
        steps = self._times[code]
        return self._logs[code][steps.searchsorted(on_the_grid_of(steps, times), "right")]

    @cached_property
    def _code_by_label(self) -> dict[Any, int]:
        return {label: code for code, label in enumerate(self._labels or ())}

    def _codes(self, strata: Any, rows: int) -> Array:
        if self._labels is None:
            if strata is not None:
                raise ValueError("The model was fitted without strata, so leave them out here.")
            return np.zeros(rows, dtype=np.intp)
        if strata is None:
            raise ValueError(f"The model is stratified, so pass the strata: {listing(self._labels)}.")
        known = self._code_by_label
        is_one = np.isscalar(strata) or (isinstance(strata, tuple) and label_text(strata) in known)
        labels, codes = label_codes("strata", [strata] * rows if is_one else strata, rows)
        if isinstance(self._labels[0], str):  # mixed labels were kept as text
            labels = np.array([label_text(label) for label in labels.tolist()], dtype=str)
        unknown = [label for label in labels.tolist() if label not in known]
        if unknown:
            raise ValueError(
                f"Strata {listing(unknown)} were not in the training data, which has {listing(self._labels)}."
            )
        return np.array([known[label] for label in labels.tolist()], dtype=np.intp)[codes]


def from_steps(
    labels: list[Any] | None,
    times: list[Array],
    logs: list[Array],
    slope: float,
    has_competing: bool,
    follow_up: Array | None,
) -> BaselineHazard:
    """Return a baseline from each stratum's event times and the log of its cumulative hazard.

    That is given before the first time and at each of them.
    """
    baseline = BaselineHazard.__new__(BaselineHazard)
    baseline._labels = labels
    baseline._times = times
    baseline._logs = logs
    baseline.slope = slope
    baseline.has_competing = has_competing
    baseline._follow_up = follow_up
    return baseline


def follow_up_of(outcome: Outcome) -> Array:
    """Return each stratum's first entry and last time, which are infinite if none of its rows has weight."""
    _, time, start, strata = columns_of(outcome)[:4]
    codes = np.zeros(len(time), np.intp) if strata is None else strata
    is_present = mass_of(outcome) > 0
    ends = np.tile([np.inf, -np.inf], (codes.max() + 1, 1))
    np.minimum.at(ends[:, 0], codes[is_present], 0 if start is None else start[is_present])
    np.maximum.at(ends[:, 1], codes[is_present], time[is_present])
    return ends


def rows_by_code(codes: Array) -> Iterator[tuple[int, Array]]:
    """Yield each code that occurs, with its rows."""
    order = codes.argsort(kind="stable")
    used, begins = np.unique(codes[order], return_index=True)
    return zip(used.tolist(), np.split(order, begins[1:]), strict=False)


def with_errors(baseline: BaselineHazard, errors: CurveErrors | None) -> BaselineHazard:
    """Return the baseline with the errors of a calibration on held-out rows."""
    baseline = copy.copy(baseline)
    baseline._errors = errors
    return baseline


def calibration_errors_of(baseline: BaselineHazard) -> CurveErrors | None:
    return baseline._errors


def require_survival(baseline: BaselineHazard) -> None:
    if baseline.has_competing:
        raise ValueError(_NO_SURVIVAL)


def curve_name(baseline: BaselineHazard) -> str:
    """Return what tables and plots show of it, which is also the name of the method that gives that."""
    return "incidence" if baseline.has_competing else "survival"


def all_event_times(baseline: BaselineHazard) -> Array:
    """Return the event times of all strata, sorted."""
    return np.unique(np.concatenate(baseline._times))


def rows_by_stratum(baseline: BaselineHazard, strata: Values | None, rows: int) -> Iterator[tuple[Any, Array]]:
    """Yield each stratum's label with its rows, however the strata were given."""
    return (((baseline.strata or [None])[code], own) for code, own in rows_by_code(baseline._codes(strata, rows)))


def check_question(baseline: BaselineHazard, strata: Values | None, rows: int, times: Values) -> None:
    baseline._check_question(baseline._codes(strata, rows), times)


def given_times(given: float | Values, rows: int) -> Array:
    """Return the given time for each row."""
    times = to_numpy(given)
    times = finite_vector("given", np.full(rows, times.ravel()[0]) if times.size == 1 else times, rows)
    refuse_rows(times < 0, "given is negative", "Measure it from the start of follow-up.")
    return times


def for_other_scores(baseline: BaselineHazard, factor: float, centre: float) -> BaselineHazard:
    """Return the same curves for a score s, where the baseline took factor * (s - centre)."""
    slope = baseline.slope * factor
    logs = [each - slope * centre for each in baseline._logs]
    other = from_steps(baseline.strata, baseline._times, logs, slope, baseline.has_competing, baseline._follow_up)
    return with_errors(other, None if baseline._errors is None else baseline._errors.shifted(slope * centre))


def with_offset(baseline: BaselineHazard, scores: Tensor, offset: Array | None) -> Tensor:
    """Return log-hazards for the baseline's curves, in which its slope acts on the scores alone."""
    if offset is None:
        return scores
    return scores + to_tensor(offset / baseline.slope, scores.device, wide_dtype(scores.dtype))


def cumulative_hazards(
    baseline: BaselineHazard,
    log_hazard: Values,
    times: Values,
    strata: Values | None,
    given: float | Values | None = None,
    checks: bool = False,
) -> Array:
    """Return (rows, times) hazards from the given time on.

    With `checks`, the times are a user's, and may get a warning.
    """
    eta, codes, log_past = baseline._rows(log_hazard, strata, given)
    baseline._check_question(codes, times if checks else None)
    times = query_times(times)
    used, codes = np.unique(codes, return_inverse=True)
    table = np.array([baseline._log_hazard_by(code, times) for code in used]).reshape(len(used), len(times))
    if given is not None:
        return _accrued(eta, log_past, table[codes])
    with np.errstate(over="ignore"):
        return np.exp(eta[:, None] + table[codes])


def log_cumulative_hazard(baseline: BaselineHazard, times: Values, stratum: Values | None) -> Array:
    """Return it at each time, for a log-hazard of 0."""
    return baseline._log_hazard_by(baseline._codes(stratum, 1)[0], query_times(times))


def event_free(baseline: BaselineHazard, log_hazard: Values, times: Values, strata: Values | None) -> Array:
    """Return (rows, times): survival, or with competing events one minus the incidence."""
    return np.exp(-cumulative_hazards(baseline, log_hazard, times, strata))


def curve_limits(
    baseline: BaselineHazard,
    log_hazard: Tensor,
    times: Values,
    strata: Values | None,
    level: float,
    offset: Array | None,
    uncertain: tuple[CurveErrors, Array] | None = None,
) -> tuple[Tensor, Tensor]:
    """Return lower and upper limits of survival, or with competing events of the incidence, even on the hazard's scale.

    `uncertain` is a fit's errors and the rows' selected features. Without it, the errors are the calibration's, whose
    one feature is the log-hazard less its offset.
    """
    eta, codes, _ = baseline._rows(log_hazard, strata, None)
    errors, features = uncertain or (baseline._errors, (eta if offset is None else eta - offset)[:, None])
    assert errors is not None
    hazards = cumulative_hazards(baseline, log_hazard, times, strata, checks=True)
    relative = np.empty(hazards.shape)
    labels = baseline.strata or [None]
    for code, rows in rows_by_code(codes):
        relative[rows] = errors.of_log_hazards(features[rows], query_times(times), labels[code])
    if uncertain is not None and any(errors.is_rough(labels[code]) for code in np.unique(codes)):
        warn(
            "This model was saved without the detail that the intervals of small strata need, so they are rough. Use "
            "the model as it was fitted, or save it with exact_intervals=True."
        )
    relative *= normal_quantile(level)
    with np.errstate(invalid="ignore"):  # where the hazard is 0 or infinite, so are its limits
        low, high = (np.nan_to_num(hazards * np.maximum(1 + side * relative, 0), posinf=np.inf) for side in (-1, 1))
    if baseline.has_competing:
        return like(-np.expm1(-low), log_hazard), like(-np.expm1(-high), log_hazard)
    return like(np.exp(-high), log_hazard), like(np.exp(-low), log_hazard)


def _areas(eta: Array, log_past: float, logs: Array, widths: Array) -> Array:
    """Return the area under each row's curve. It is smooth in the log-hazard, so many rows read it off a spline."""
    n_knots = int(np.ptp(eta) * _KNOTS_A_UNIT) + _KNOTS_A_UNIT
    points = np.linspace(eta.min() - 0.1, eta.max() + 0.1, n_knots) if len(eta) > 2 * n_knots else eta
    parts = np.array_split(points, len(points) * len(widths) // _BLOCK_ELEMENTS + 1)
    areas = np.concatenate([np.exp(-_accrued(part, np.full(len(part), log_past), logs)) @ widths for part in parts])
    if points is eta:
        return areas
    from scipy.interpolate import CubicSpline

    return CubicSpline(points, areas)(eta)


def _accrued(eta: Array, log_from: Array, log_to: Array) -> Array:
    """Return (rows, times): each row's hazard between two logs of the cumulative baseline hazard."""
    with np.errstate(over="ignore", invalid="ignore"):
        accrued = -np.exp(eta[:, None] + log_to) * np.expm1(log_from[:, None] - log_to)
    return np.where(log_to > log_from[:, None], accrued, 0)


def query_times(times: Values) -> Array:
    return finite_vector("times", np.atleast_1d(to_numpy(times)))


def like(values: Array, template: Any) -> Tensor:
    if isinstance(template, Tensor):
        return to_tensor(values, template.device, wide_dtype(template.dtype))
    return to_tensor(values)

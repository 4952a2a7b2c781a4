"""The checks at the head of a report, and their verdict. A check fails only beyond chance."""

from typing import Literal, NamedTuple

import pandas as pd

from .._assessment.evaluation import Evaluation, with_interval
from .._inputs.checks import listing, normal_quantile

SIGNIFICANT = 0.05
_GOOD_SLOPES = (0.8, 1.25)
_FEW_EVENTS = 50


class Check(NamedTuple):
    name: str
    result: Literal["passed", "unclear", "failed"]
    finding: str

    @classmethod
    def of(cls, name: str, has_passed: bool, finding: str, has_failed: bool = True) -> "Check":
        """Return the check. One that has neither passed nor clearly failed is unclear."""
        return cls(name, "passed" if has_passed else "failed" if has_failed else "unclear", finding)


def enough_events(n_events: int) -> Check:
    return Check.of("enough events", n_events >= _FEW_EVENTS, f"There are {n_events} events.")


def no_leak(suspects: list[str], used: set[str]) -> Check:
    """Return the check for a table with suspected columns. `used` names the model's."""
    if entered := [name for name in suspects if name in used]:
        return Check("no leak", "failed", f"The model uses {listing(entered)}, which may leak the outcome.")
    return Check("no leak", "unclear", f"{listing(suspects)} may leak the outcome. The model does not use it.")


def accuracy(evaluation: Evaluation) -> list[Check]:
    finding = f"The held-out concordance is {with_interval(evaluation.concordance, evaluation.interval)}."
    checks = [Check.of("better than chance", evaluation.interval[0] > 0.5, finding)]
    if evaluation.gain is not None and evaluation.gain_interval is not None:
        gain = with_interval(evaluation.gain, evaluation.gain_interval)
        finding = f"The gain in concordance over the clinical columns is {gain}."
        checks.append(Check.of("added value", evaluation.gain_interval[0] > 0, finding))
    if evaluation.null_gain is not None and evaluation.null_gain_interval is not None:
        gain = with_interval(evaluation.null_gain, evaluation.null_gain_interval)
        finding = f"The mean Brier score is lower than without a model by {gain}."
        is_worse = evaluation.null_gain_interval[1] < 0
        checks.append(Check.of("better curves than no model", evaluation.null_gain > 0, finding, is_worse))
    if evaluation.slope is not None and evaluation.slope_interval is not None:
        checks.append(_calibration(evaluation.slope, evaluation.slope_interval))
    if evaluation.by_time is not None and evaluation.by_time.index.name == "landmark":
        checks.append(_risks_at_landmarks(evaluation.by_time))
    return checks


def _risks_at_landmarks(table: pd.DataFrame) -> Check:
    """Return the check of the risks at the landmarks.

    The landmarks share the level. The binomial error is a little too small where many are censored.
    """
    predicted, observed, size = (table[name] for name in ("predicted_risk", "observed_risk", "at_risk"))
    spread = (pd.concat([each * (1 - each) for each in (predicted, observed)], axis=1).max(axis=1) / size) ** 0.5
    gaps = (predicted - observed).abs() / spread
    worst = gaps.idxmax()
    finding = (
        f"At the landmark {worst:g} the mean risk is {predicted[worst]:.1%}, and {observed[worst]:.1%} is observed."
    )
    return Check.of("calibration", bool(gaps.max() <= normal_quantile(1 - SIGNIFICANT / len(table))), finding)


def _calibration(slope: float, interval: tuple[float, float]) -> Check:
    finding = f"The calibration slope is {with_interval(slope, interval, 2)}"
    if _GOOD_SLOPES[0] <= slope <= _GOOD_SLOPES[1]:
        return Check("calibration", "passed", f"{finding}.")
    if interval[0] <= 1 <= interval[1]:
        return Check("calibration", "passed", f"{finding}, which is within chance of the ideal 1.")
    fault = "extreme" if slope < 1 else "timid"
    return Check("calibration", "failed", f"{finding}, so the predictions are too {fault}.")


def proportional_hazards(table: pd.DataFrame) -> Check:
    """Return the check of proportional hazards.

    The terms' tests and the global one, which is the last row, share the level.
    """
    terms = table["p"].iloc[:-1]
    overall = table["p"].iloc[-1]
    changing = terms.index[terms * len(terms) < SIGNIFICANT / 2].tolist()
    finding = f"The test of proportional hazards gives p = {overall:.2g}."
    finding += (
        f" The effect of {listing(changing)} changes over time. In Python, tl.data.by_period lets it."
        if changing
        else ""
    )
    return Check.of("proportional hazards", not changing and not overall < SIGNIFICANT / 2, finding)


def verdict(checks: list[Check], is_measured: bool, is_validation: bool) -> str:
    failed, unclear = ([each.name for each in checks if each.result == result] for result in ("failed", "unclear"))
    if failed:
        tally = f"It failed {len(failed)} of {len(checks)} checks: {', '.join(failed)}."
        return f"Do not rely on this model as it stands. {tally}"
    if not is_measured:
        return "The model's accuracy was not measured, so nothing here says that it predicts."
    where = " on this cohort." if is_validation else ". It still needs validation on an independent cohort."
    if unclear:
        return f"The model failed no check, but these are unclear: {', '.join(unclear)}{where}"
    return f"The model passed all {len(checks)} checks{where}"

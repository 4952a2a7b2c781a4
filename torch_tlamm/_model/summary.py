"""The table of selected features."""

import html
import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._inputs.checks import normal_quantile
from .records import Record, Verdict

_MOST_SHOWN = 200  # rows that are printed whole
_SHOWN_OF_MANY = 15
_CAVEAT = (
    "The refit's standard errors and intervals are not valid after selection: the same data chose the features. "
    "For valid ones, use infer."
)


class Summary(pd.DataFrame):
    """A data frame that prints its notes beneath it."""

    _metadata: ClassVar[list[str]] = ["note"]
    note = ""

    def __repr__(self) -> str:
        shown = self._strongest().to_string(float_format="{:.4g}".format) if len(self) else "No feature is selected."
        return f"{shown}\n{self._notes()}"

    def _repr_html_(self) -> str:
        return f"{self._strongest().to_html()}<pre>{html.escape(self._notes())}</pre>"

    def _strongest(self) -> pd.DataFrame:
        return self.head(_SHOWN_OF_MANY if len(self) > _MOST_SHOWN else _MOST_SHOWN)

    def _notes(self) -> str:
        hidden = len(self) - len(self._strongest())
        return f"The table has {hidden:,} weaker features too.\n" * bool(hidden) + self.note


def block_table(verdict: Verdict) -> pd.DataFrame:
    columns = {"columns": verdict.sizes, "share": verdict.shares, "gain": verdict.gains}
    return pd.DataFrame(columns, pd.Index(verdict.blocks, name="block"))


def verdict_notes(verdict: Verdict) -> list[str]:
    """Return what the kind means, and with several blocks, what each adds."""
    if len(verdict.blocks) == 1:
        return [verdict.describe()]
    table = block_table(verdict).reset_index().to_string(index=False, float_format="{:.3f}".format)
    return [verdict.describe(), "Each block's share of the score, and its gain in held-out concordance:", table]


def summarise(record: Record, refit: bool, level: float, robust: bool, clusters: Any) -> Any:
    estimate = record.estimate
    index = pd.Index(estimate.selected_names, name="feature", dtype=object)
    notes = [] if estimate.status == "converged" else [f"This fit did not converge (status {estimate.status!r})."]
    notes += [] if record.verdict is None else verdict_notes(record.verdict)
    with np.errstate(over="ignore"):
        columns: dict[str, Any] = {
            "coef": estimate.values,
            "hazard_ratio": np.exp(estimate.values),
            "hazard_ratio_per_sd": np.exp(estimate.values * estimate.deviations),
        }
        if estimate.limits is not None:
            columns |= {"clipped_from": estimate.limits[0], "clipped_to": estimate.limits[1]}
        if refit:
            quantile = normal_quantile(level)
            again = record.evidence.refit
            errors = again.robust_errors if robust or again.needs_robust else again.standard_errors
            if clusters is not None or errors is None:
                errors = record.evidence.clustered_errors(clusters)
            if robust or clusters is not None:
                notes.append("The refit's standard errors are robust (sandwich).")
            elif again.needs_robust:
                notes.append(f"The refit's standard errors are robust (sandwich), because {again.needs_robust}.")
            elif again.has_counts:
                notes.append("The weights are taken as numbers of subjects. For sampling weights, pass robust=True.")
            margin = quantile * errors
            columns |= {"refit_coef": again.values, "refit_se": errors}
            columns |= {"refit_hazard_ratio": np.exp(again.values)}
            columns |= {"refit_lower": np.exp(again.values - margin), "refit_upper": np.exp(again.values + margin)}
            notes.append(_CAVEAT)
            if np.isnan(again.standard_errors).any():
                notes.append("The unpenalised refit has no finite, unique answer on these features.")
    convexity = record.evidence.convexity
    if convexity.concavity and math.isfinite(convexity.min_eigenvalue):
        notes.append(
            f"{'Locally convex' if convexity.is_convex else 'Not locally convex'}: the smallest Hessian eigenvalue on "
            f"the support is {convexity.min_eigenvalue:.3g}, and the penalty's concavity {convexity.concavity:.3g}."
        )
    strength = np.abs(estimate.values * estimate.deviations)
    order = np.argsort(-strength, kind="stable")
    if estimate.groups is not None:  # a group's rows stay together, at the place of its strongest
        columns = {"group": estimate.groups, **columns}
        places: dict[Any, int] = {}
        first = [places.setdefault(estimate.groups[j] or j, rank) for rank, j in enumerate(order)]
        order = order[np.argsort(first, kind="stable")]
    table = Summary(pd.DataFrame(columns, index=index).iloc[order])
    table.note = table.attrs["note"] = "\n".join(notes)
    return table

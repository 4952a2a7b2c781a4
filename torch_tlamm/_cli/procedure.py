"""The whole fit that the flags describe, so that `evaluate` can repeat it inside its folds."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from .._assessment.inference import infer
from .._assessment.stability import StableFeatures, stable_features
from .._cox.outcome import Outcome, mass_of
from .._inputs.checks import Array, count
from .._inputs.coding import CodedTable, names_and_sources
from .._matrix.choose import open_matrix
from .._model.model import CoxModel, store_coding
from .._selection.by_name import fit_by_name, unused_settings
from .._selection.path import CoxPath, fit_path
from .._solver.advice import ADVICE
from .._solver.scan import scan_matrix
from .._tables.cohort import Cohort, NewRows
from .._tables.meaning.column_lists import blocks_by_pattern, read_groups
from .._warnings import ConvergenceWarning, muted

_BEYOND = 6  # lams past the chosen one in a plotted path
_MOST_TO_SEARCH = 20_000_000  # cells of X; beyond, the passes for each feature would take longer than all the rest


def features_of(cohort: Cohort | NewRows) -> Any:
    """Return the features as a model predicts from them."""
    return pd.DataFrame(cohort.X, columns=cohort.names, copy=False) if isinstance(cohort.X, np.ndarray) else cohort.X


class Procedure:
    """It fits the cohort's rows that have weight in the outcome that it is called with."""

    ignores_weightless_rows = True

    def __init__(self, cohort: Cohort, settings: dict[str, Any]) -> None:
        self.cohort = cohort
        self.settings = settings
        self.X: Any = cohort.X
        self.sources = names_and_sources(cohort.coding)[1]
        self.options = {key: settings[key] for key in ("penalty", "gamma", "l1_ratio", "ties", "device")}
        self.options |= {"offset": cohort.offset, "progress": not settings["quiet"]}
        groups = read_groups(settings["groups"], self.sources) if settings["groups"] else {}
        if settings["group_factors"]:
            groups = {each["column"]: each["column"] for each in cohort.coding if each["levels"]} | groups
        if groups:  # an unpenalised column has no part in a group
            pairs = zip(self.sources, cohort.penalty_factor, strict=True)
            self.options["feature_groups"] = [groups.get(source) if factor else None for source, factor in pairs]
        self.blocks = self._blocks()
        if isinstance(cohort.X, np.ndarray):
            self.X = CodedTable(cohort.X, cohort.coding) if settings["group_factors"] else features_of(cohort)

    def __call__(self, X: Any, outcome: Outcome, **given: Any) -> CoxModel:
        """Return the fitted model. X and the offset are the cohort's own."""
        model = self._fit(outcome, self._options(outcome))
        store_coding(
            model, self.cohort.names, self.cohort.coding if any(each["levels"] for each in self.cohort.coding) else None
        )
        return model

    def path(self, model: CoxModel) -> CoxPath:
        assert model.cv is not None
        last_scored = np.isfinite(model.cv.scores[model.cv.gamma_index]).nonzero()[0][-1]
        lams = model.cv.lams[: min(model.cv.lam_index + _BEYOND, last_scored + 1)]
        with muted():  # the plot just ends where the path does
            options: dict[str, Any] = self._options(self.cohort.outcome) | {"gamma": model.gamma}
            path = fit_path(self.X, self.cohort.outcome, lams, **options)
        path.feature_names = self.cohort.names
        return path

    def stable_features(self, model: CoxModel) -> StableFeatures | None:
        """Return the stable features at the model's own gamma.

        A smaller one keeps just one of two like features, and denies the other.
        """
        if not self.settings["l1_ratio"] or not self.cohort.penalty_factor.any():
            return None
        with muted():  # the fit has given them
            outcome = self.cohort.outcome
            options: dict[str, Any] = self._options(outcome)
            options |= {"penalty": "lasso", "gamma": None} if model.gamma is None else {"gamma": model.gamma}
            return stable_features(self.X, outcome, seed=self.settings["seed"], **options)

    def infer(self) -> pd.DataFrame | None:
        """Return valid intervals for the covariates, which were named beforehand, and for what the data picks."""
        cohort = self.cohort
        options: dict[str, Any] = self._options(cohort.outcome) | {
            "clusters": cohort.patients,
            "seed": self.settings["seed"],
        }
        parts = []
        with muted(ConvergenceWarning):  # the fit has given them
            if cohort.is_covariate.any():
                parts.append(infer(self.X, cohort.outcome, cohort.is_covariate, **options).assign(named=True))
            if not cohort.is_covariate.all() and math.prod(cohort.X.shape) <= _MOST_TO_SEARCH:
                picked = infer(self.X, cohort.outcome, n_splits=1, **options).assign(named=False)
                parts.append(picked[~picked.index.isin(np.array(cohort.names)[cohort.is_covariate])])
        return pd.concat(parts) if parts else None

    def _blocks(self) -> list[str | None] | None:
        """Return each column's block.

        Covariates that no pattern names are a block, so that the genes do not drown them.
        """
        patterns = self.settings["blocks"] or []
        if patterns and "blocks" in unused_settings(self.settings["selection"], self.settings["lam"]):
            raise ValueError("--blocks needs --selection auto or signature, and no --lam. For groups, use --groups.")
        if not patterns and self.settings["selection"] != "auto":
            return None
        pairs = zip(blocks_by_pattern(patterns, self.sources), self.cohort.is_covariate, strict=True)
        return [label or ("covariates" if is_covariate else None) for label, is_covariate in pairs]

    def _fit(self, outcome: Outcome, options: dict[str, Any]) -> CoxModel:
        settings = self.settings
        options |= {name: settings[name] for name in ("folds", "seed", "scoring", "rule")}
        options |= {
            "groups": self.cohort.patients,
            "size": settings["size"] or None,
            "blocks": self.blocks,
            "weights": settings["weights_are"],
        }
        with nullcontext() if settings["lam"] is None else muted(ConvergenceWarning):  # it becomes an error
            model = fit_by_name(self.X, outcome, settings["selection"], settings["lam"], **options)
        if settings["lam"] is not None and model.status != "converged":
            raise ValueError(
                f"The fit at --lam {model.lam:g} did not converge ({model.status}): {ADVICE[model.status]}"
            )
        return model

    def _options(self, outcome: Outcome) -> dict[str, Any]:
        factors = self.cohort.penalty_factor
        if self.settings["most_variable"] is not None:
            factors = np.where(self._most_variable(mass_of(outcome)), factors, np.inf)
        return self.options | {"penalty_factor": factors}

    def _most_variable(self, mass: Array) -> Array:
        """Return the most variable features.

        Covariates and factors always stay, and a group stays whole if any of it does.
        """
        cohort = self.cohort
        (scan,) = scan_matrix(open_matrix(cohort.X), mass[None] / mass.sum(), np.zeros((1, len(mass))))
        kept = cohort.is_covariate | (np.array(self.sources) != np.array(cohort.names))
        rivals = np.flatnonzero(~kept)
        kept[
            rivals[
                np.argsort(-scan.deviation[rivals], kind="stable")[
                    : count("--most-variable", self.settings["most_variable"])
                ]
            ]
        ] = True
        groups = self.options.get("feature_groups") or [None] * len(kept)
        staying = {group for group, stays in zip(groups, kept, strict=True) if stays} - {None}
        return kept | np.array([group in staying for group in groups])

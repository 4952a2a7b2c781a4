"""What a report says: the checks and their verdict, the tables, and the methods. `report.py` lays them out."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__, diagnostics
from .._assessment.evaluation import Evaluation, default_times
from .._assessment.stability import StableFeatures
from .._assessment.study import checked_times
from .._cox.baseline import event_free
from .._cox.outcome import Outcome, columns_of, strata_labels_of
from .._cox.units import units_of
from .._genotypes.genotypes import Genotypes
from .._genotypes.scoring import ModelColumns
from .._inputs.checks import label_text, listing, to_numpy
from .._inputs.coding import Coded, feature_names, names_and_sources
from .._inputs.timelines import Timelines, model_columns
from .._model.model import CoxModel, estimate_of, origin_of
from .._tables.cohort import Cohort
from . import checks
from .checks import Check
from .networks import SCORE
from .procedure import features_of

MOST_FEATURES = 60  # in the tables, and in the test of proportional hazards
_WEAK_CONCORDANCE = 0.7
_WEAK_GAIN = 0.2  # over the empty model in either cross-validated score, which goes with about that concordance
_TRY_AUTO = (
    "This sparse model predicts weakly, as is usual when many features each carry a little of the signal. For a model "
    "that may predict better, use --selection auto, with --blocks for each kind of data."
)
_TITLES = {"auc": "AUC", "brier": "Brier score", "null_brier": "Brier score, no model"}
_TITLES |= {"predicted_risk": "predicted risk", "observed_risk": "observed risk", "at_risk": "at risk"}
_MOST_TERMS = 200  # that the formula writes out
_MOST_DESCRIBED = 12  # features in the table of characteristics, beside the covariates
_USUAL_HORIZONS = {
    "day": (7, 14, 30, 60, 90, 180, 365, 730, 1095, 1825, 3650, 5475),
    "month": (1, 3, 6, 12, 24, 36, 60, 120, 180, 240),
}


def horizons_for(cohort: Cohort, given: list[float]) -> list[float]:
    """Return the given times, checked before any fit, or else round numbers near the quartiles of the event times."""
    outcome = cohort.outcome
    if not outcome.n_events:
        return []
    if given:
        checked_times(outcome, given if outcome.start is None else None)
        return given
    quartiles = default_times(outcome)
    quartiles = quartiles[quartiles > 0]
    name = "day" if cohort.spec.origin else cohort.spec.time[0]
    usual = next((np.array(each) for unit, each in _USUAL_HORIZONS.items() if re.search(unit, name, re.I)), None)
    rounded = {float(f"{each:.0e}") for each in quartiles}
    if usual is not None and len(quartiles) and usual[0] <= quartiles[0] and quartiles[-1] <= usual[-1]:
        rounded = {float(usual[np.abs(np.log(usual / each)).argmin()]) for each in quartiles}
    event, time = columns_of(outcome)[:2]
    return sorted(each for each in rounded if time[event].min() <= each < time.max()) or quartiles.tolist()


@dataclass(frozen=True)
class Findings:
    model: CoxModel
    cohort: Cohort
    X: Any  # as the model reads it
    times: list[float]
    evaluation: Evaluation | None = None
    stable: StableFeatures | None = None
    effects: pd.DataFrame | None = None  # from `infer`, with a column that says which were named
    is_validation: bool = False
    horizon: float | None = None  # of predictions from landmarks

    @cached_property
    def checks(self) -> list[Check]:
        found = [checks.enough_events(self.cohort.outcome.n_events)]
        if not self.has_selected:
            found.append(Check("selection", "failed", "No feature was selected, so the data gives no signature."))
        if self.cohort.leaks:
            sources = np.array(names_and_sources(self.cohort.coding)[1])
            found.append(
                checks.no_leak(
                    list(self.cohort.leaks), set(sources if self.is_network else sources[to_numpy(self.model.support)])
                )
            )
        if self.evaluation is not None:
            if self.evaluation.is_training_data:
                found.append(Check("independent cohort", "failed", "These are the rows that the model was fitted on."))
            found += checks.accuracy(self.evaluation)
        if isinstance(hazards := self.proportional_hazards, pd.DataFrame):
            found.append(checks.proportional_hazards(hazards))
        return found

    def advice(self, settings: dict[str, Any]) -> str | None:
        """Return a pointer to the automatic choice, after a sparse fit of wide data that is weak."""
        is_wide = len(self.cohort.names) > self.cohort.outcome.n_events
        is_sparse_cv = settings["selection"] == "cv" and settings["lam"] is None and self.model.kind == "sparse"
        if not (is_wide and is_sparse_cv and self.has_selected) or self.model.cv is None:
            return None  # an empty model has said so itself
        cv = self.model.cv
        is_weak = cv.score - cv.null_score < _WEAK_GAIN
        if self.evaluation is not None:
            is_weak = self.evaluation.concordance < _WEAK_CONCORDANCE
        return _TRY_AUTO if is_weak else None

    @property
    def n_folds(self) -> int:
        return 0 if self.evaluation is None or self.evaluation.folds is None else int(self.evaluation.folds.max()) + 1

    @property
    def has_selected(self) -> bool:
        """Whether the model has a feature that it was free to leave out, if there were any."""
        flags = estimate_of(self.model).is_penalised
        is_all_named = not self.is_validation and not self.cohort.penalty_factor.any()
        return bool(len(self.model.support)) and (flags is None or bool(flags.any()) or is_all_named)

    @property
    def is_network(self) -> bool:
        """Whether the model's one feature is a network's score."""
        return self.model.feature_names == [SCORE]

    @property
    def verb(self) -> str:
        """What the fit did to the features."""
        return "selected" if self.model.kind == "sparse" else "weighted"

    @cached_property
    def proportional_hazards(self) -> pd.DataFrame | str:
        """With a row for each term; or why there is no test."""
        if self.horizon is not None:
            return "The test is not made for predictions from landmarks."
        if not 0 < len(self.model.support) <= MOST_FEATURES:
            return f"The test is made for models of 1 to {MOST_FEATURES} features."
        try:
            table = diagnostics.proportional_hazards(self.model, self.X, self.cohort.outcome, offset=self.cohort.offset)
        except ValueError as error:
            return f"The test could not be made. {error}"
        return table[~table.index.isin([name for each in self.factors for name in feature_names(each)])]

    @cached_property
    def factors(self) -> list[Coded]:
        """Those of which the model uses a level."""
        estimate = estimate_of(self.model)
        used = set(estimate.selected_names)
        return [each for each in estimate.coding or () if each["levels"] and used.intersection(feature_names(each))]

    def signature(self) -> pd.DataFrame:
        table = pd.DataFrame(self.model.summary()).iloc[:MOST_FEATURES]
        table = table.rename(columns={"coef": "coefficient", "hazard_ratio_per_sd": "per SD"})
        table = table.drop(columns=["clipped_from", "clipped_to"], errors="ignore")
        if self.model.kind != "sparse":  # every fold uses every feature, and none is claimed to stand out
            return table.iloc[:_MOST_DESCRIBED]
        if self.evaluation is not None and not self.is_validation:
            folds = len(self.evaluation.models)
            shares = self.evaluation.selection_frequency.reindex(table.index, fill_value=0)
            table["folds"] = [f"{round(share * folds)} of {folds}" for share in shares]
        if self.stable is not None:
            expected = pd.Series(to_numpy(self.stable.expected_false), self.cohort.names)
            table["expected false"] = expected.reindex(table.index)
        return table

    def hazard_ratios(self) -> pd.DataFrame | None:
        """Return a table of hazard ratios with valid intervals.

        It has the covariates, and the other features that the model uses or that stand out.
        """
        if self.effects is None:
            return None
        effects = self.effects
        is_used = effects.index.isin(estimate_of(self.model).selected_names)
        effects = effects[effects["named"] | is_used | (effects["p"] < checks.SIGNIFICANT)].iloc[:MOST_FEATURES]
        with np.errstate(over="ignore"):
            table = np.exp(pd.DataFrame(effects[["coef", "lower", "upper"]])).rename(columns={"coef": "hazard ratio"})
        return table.assign(p=effects["p"], chosen=np.where(effects["named"], "beforehand", "by the data"))

    def characteristics(self) -> pd.DataFrame:
        """Return a table of the patients at entry: strata, covariates, factors and the strongest features."""
        cohort = self.cohort
        shown = {*self.model.summary().index[:_MOST_DESCRIBED], *np.array(cohort.names)[cohort.is_covariate]}
        factors = [each for each in cohort.coding if each["levels"] is not None]
        shown.update(name for each in factors[:_MOST_DESCRIBED] for name in feature_names(each))
        described = [each for each in cohort.coding if shown.intersection(feature_names(each))]
        names = [name for each in described for name in feature_names(each)]
        first = _first_rows(cohort.outcome)
        columns = dict(_own_columns(cohort, names).iloc[first].items())
        rows = {}
        for label in () if (labels := strata_labels_of(cohort.outcome)) is None else labels[:_MOST_DESCRIBED]:
            rows[f"{cohort.spec.strata}: {label}"] = _share((cohort.outcome.strata == label)[first])
        for each in (each for each in described if set(feature_names(each)) <= set(columns)):
            values = np.array([columns[name] for name in feature_names(each)])
            if each["levels"] is None:
                rows[each["column"]] = _summary(values[0])
            for level, flags in zip(each["levels"] or (), [1 - values.sum(0), *values], strict=False):
                rows[f"{each['column']}: {level}"] = _share(flags)
        return pd.DataFrame({"count (share), or median (quartiles)": rows}).rename_axis("characteristic")

    def accuracy(self) -> pd.DataFrame | None:
        """Return a table of accuracy by time, beside the clinical model's."""
        if self.evaluation is None or self.evaluation.by_time is None:
            return None
        table = self.evaluation.by_time.rename(columns=_TITLES)
        for name, title in () if self.evaluation.intervals_by_time is None else list(_TITLES.items())[:2]:
            limits = (self.evaluation.intervals_by_time[f"{name}_{side}"] for side in ("lower", "upper"))  # type: ignore[index]
            cells = zip(table[title], *limits, strict=True)
            table[title] = ["" if np.isnan(cell[0]) else "{:.3f} ({:.3f} to {:.3f})".format(*cell) for cell in cells]
        if (clinical := self.evaluation.clinical) is not None and clinical.by_time is not None:
            table.insert(1, "AUC, clinical", clinical.by_time["auc"])
            table.insert(3, "Brier score, clinical", clinical.by_time["brier"])
        return table.round(3)

    def formula(self) -> tuple[list[str], pd.DataFrame]:
        """Return the score's terms, and the baseline curve by time and stratum.

        Centring them lets few digits suffice.
        """
        estimate = estimate_of(self.model)
        centre = float(f"{estimate.mean_score:.6g}")
        names = estimate.selected_names
        if estimate.limits is not None:
            names = [
                f"clip({name}, {low:.6g}, {high:.6g})" if np.isfinite(low) else name
                for name, low, high in zip(names, *estimate.limits, strict=True)
            ]
        terms = [f"{value:+.6g} \u00d7 {name}" for name, value in zip(names, estimate.values, strict=True)]
        if len(terms) > _MOST_TERMS:
            terms = [f"the sum of coef \u00d7 feature over the {len(terms):,} rows of the fit's coefficients.csv"]
        terms += [f"+ {self.cohort.spec.offset}"] * estimate.has_offset + [f"{-centre:+.6g}"] * bool(centre)
        baseline = self.model.baseline
        curves = {
            "S0" if label is None else f"S0 in {label}": event_free(baseline, [centre], self.times, label)[0]
            for label in (baseline.strata or [None])
        }
        table = pd.DataFrame(curves, pd.Index(self.times, name="time"))
        return terms, (table if len(curves) == 1 else table.T.rename_axis("time:")).map("{:.6f}".format).rename(
            columns=label_text
        )

    def methods(self, settings: dict[str, Any]) -> str:
        model = self.model
        outcome = self.cohort.outcome
        kind = "Fine-Gray model of the subdistribution hazard" if model.baseline.has_competing else "Cox model"
        kind += "" if outcome.strata is None else f", stratified by {self.cohort.spec.strata},"
        data = f"{len(outcome)} rows with {outcome.n_events} events"
        if self.is_network:
            sentences = [f"A neural network with the loss of a {kind} was assessed on {data}."]
        elif self.is_validation:
            sentences = [f"A {kind} with {len(model.support)} features was applied to an independent cohort of {data}."]
            sentences += ["Its penalised features were first standardised within that cohort."] * settings[
                "standardize"
            ]
        else:
            sentences = [
                f"A {kind} was fitted to {data} and {len(self.cohort.names)} candidate features, with "
                f"{model.ties.capitalize()}'s method for ties.",
                f"Features were {self.verb} by {origin_of(model).describe()}." if model.lam else "No penalty was used.",
            ]
            if estimate_of(model).limits is not None:
                sentences.append(
                    "Continuous features were clipped at their 10th and 90th centiles, widened by half their distance. "
                    "A sparse fit and ridge with a variance for each block were compared by out-of-fold scores."
                )
            if model.cv is not None:
                sentences.append(f"The penalty was tuned by {len(model.cv.fold_scores)}-fold cross-validation.")
            if self.cohort.spec.unpenalised:
                sentences.append(f"{listing(self.cohort.spec.unpenalised, 20)} stayed in the model without a penalty.")
        if self.horizon is not None:
            sentences.append(
                f"At each landmark, the risk within {self.horizon:g} was predicted from the values known by then. Its "
                "baseline survival is S0 at the horizon's end over S0 at the landmark."
            )
        handling = {
            "drop": "Rows with missing values were left out.",
            "impute": "Missing values took the training data's median or commonest level.",
        }
        sentences.append(handling.get(self.cohort.spec.missing, ""))
        if self.evaluation is not None:
            measures = "the concordance, the calibration slope" + ", the AUC and the Brier score" * (
                self.evaluation.by_time is not None
            )
            where = "" if self.is_validation else f", in {self.n_folds} outer folds that each repeated the whole fit"
            sentences.append(f"Accuracy was measured by {measures}{where}.")
            if self.evaluation.clinical is not None:
                sentences.append("It was compared with a model of the clinical covariates alone, on the same folds.")
        if self.effects is not None:
            sentences.append(
                "Intervals are from the unpenalised model if there were 20 events for each feature. Otherwise they are "
                "from the debiased estimate, with Bonferroni's correction for features that the data chose."
            )
        return " ".join([*filter(None, sentences), f"The analysis used torch_tlamm {__version__}."])


def _first_rows(outcome: Outcome) -> np.ndarray:
    """Return each subject's earliest row."""
    order = columns_of(outcome).time.argsort(kind="stable")
    return order[np.unique(units_of(outcome)[order], return_index=True)[1]]


def _own_columns(cohort: Cohort, names: list[str]) -> pd.DataFrame:
    """Return some features as the file has them."""
    if isinstance(cohort.X, Genotypes):
        held = set(cohort.X.feature_names)
        found = [name for name in names if name in held]
        return pd.DataFrame(ModelColumns(cohort.X, found, None).read(slice(None)), columns=found)
    if isinstance(cohort.X, Timelines):
        return pd.DataFrame(model_columns(cohort.X, names, None), columns=names)
    return features_of(cohort)[names]


def _share(flags: Any) -> str:
    return f"{int(flags.sum()):,} ({flags.mean():.0%})"


def _summary(values: Any) -> str:
    if np.isin(values, (0, 1)).all():
        return _share(values)
    middle, low, high = np.quantile(values, [0.5, 0.25, 0.75])
    return f"{middle:.4g} ({low:.4g} to {high:.4g})"

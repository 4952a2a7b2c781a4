"""`infer`: intervals and p-values that hold with more features than subjects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from typing_extensions import Unpack

from .._cox.outcome import Outcome, by_rows_of
from .._cox.units import independent_units
from .._inputs.checks import count, normal_quantile, to_numpy
from .._inputs.types import Device, Features, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._selection.single import like_fit
from .._solver.problem import Options, make_problem
from .._warnings import warn
from .columns import ColumnChoice, find_features
from .debiasing import Debiasing
from .search import search
from .wald import Inferences, Question, fit_plainly, is_narrow, wald

if TYPE_CHECKING:
    import pandas as pd

_FEW_CLUSTERS = 30
_LEAST_EVENTS = 30
_NOTES = {
    "plain": "With so few features, these are the unpenalised Cox model's estimates.",
    "debiased": (
        "These debiased estimates are valid only for features that were named before looking at the outcome.\n"
        "They assume that few features matter. Where dozens do, they are too near zero."
    ),
    "named": "Each interval and p-value is for its feature alone, not corrected for the number of features.",
    "picked": "The intervals and p-values allow for the search among all features, of which few are assumed to matter.",
}


@like_fit
def infer(
    X: Features,
    outcome: Outcome,
    features: ColumnChoice | None = None,
    *,
    level: float = 0.95,
    clusters: Values | None = None,
    n_splits: int = 50,
    seed: int = 0,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Effects with confidence intervals and p-values, each adjusted for all the other features.

    Features that are named get the debiased estimate: a sparse fit, corrected by one Newton step. Otherwise the
    features that this fit selects get it, with Bonferroni's correction for all that were searched. With 20 events or
    more for each feature, neither is needed, and the estimates are those of the unpenalised Cox model.

    Args:
        X, outcome: as in `fit`. Strata, weights and start-stop rows are allowed for. The errors are robust with
            clusters, recurrent events, competing events, or weights that are not whole numbers.
        features: the names or positions of columns that were chosen without looking at the outcome. Do not name those
            that a fit selected: their intervals would be invalid. By default the data picks them.
        level: of the intervals.
        clusters: a label for each row, such as a family. Rows that share one may be dependent.
        n_splits: how many random halves of the subjects give "picked", when the data picks the features.
        seed: decides the folds and the splits.
        device, progress, options: as in `fit_cv`. Columns with a `penalty_factor` of 0 are always adjusted for.

    Returns:
        A data frame with a row for each feature, and the columns "coef", "se", "lower", "upper" and "p", on the
        log-hazard scale. Its index has X's column names, or else positions. Features that the data picks come
        strongest first. Their "p" and their intervals allow for the search, and "picked" is the share of the halves
        in which the Lasso picks them. A flag with almost no events has NaN, with a warning.

    Raises:
        ValueError: if a named feature is constant, or cannot be told apart from the others.

    Examples:
        >>> table = tl.infer(X, outcome, features=[0, 39])  # the first ten matter, with a coefficient of 0.8
        >>> list(table.columns), (table["p"] < 0.01).tolist()
        (['coef', 'se', 'lower', 'upper', 'p'], [True, False])
    """
    if isinstance(X, ColumnShard):
        raise TypeError("infer needs all columns in one process, so it cannot take a ColumnShard. Pass the whole X.")
    normal_quantile(level)
    problem = make_problem(open_matrix(X, device), outcome, **options)
    clusters = None if clusters is None else to_numpy(by_rows_of(problem.outcome, "clusters", clusters))
    matrix = problem.matrix if problem.matrix.coding is None else open_matrix(X, device)  # with its dummies as they are
    given: dict[str, Any] = {**options, "offset": problem.offset, "device": device}
    question = Question(X, matrix, problem, clusters, given, seed, progress)
    _check_size(question)
    named = None if features is None else find_features("features", features, X)
    if named is not None:
        question.refuse_unusable(named)
    plain = fit_plainly(question, question.usable, problem.outcome) if is_narrow(question) else None
    notes = ["plain"] * (plain is not None)
    if named is not None:
        found = wald(Debiasing(question, named).effects(named) if plain is None else plain.at(named), level)
        notes += ["debiased"] * (plain is None) + ["named"]
    elif plain is not None:
        found = wald(plain.at(question.searched), level, n_tests=len(question.searched)).strongest_first()
    else:
        found = search(question, level, count("n_splits", n_splits)).strongest_first()
    return _table(found, matrix.names, [_NOTES[name] for name in notes + ["picked"] * (named is None)])


def _check_size(question: Question) -> None:
    outcome = question.problem.outcome
    n_units = len(np.unique(independent_units(outcome, question.clusters)[question.problem.sets.rows]))
    if n_units < 2:
        raise ValueError("All rows are in one cluster. Robust errors compare clusters, and need dozens of them.")
    if question.is_robust and n_units < _FEW_CLUSTERS:
        warn(f"With only {n_units} clusters, robust errors tend to be too small. Consider the clusters as strata.")
    if outcome.n_events < _LEAST_EVENTS:
        warn(f"With only {outcome.n_events} events, the intervals and p-values are rough.")


def _table(found: Inferences, names: list[str] | None, notes: list[str]) -> pd.DataFrame:
    import pandas as pd

    from .._model.summary import Summary

    columns = {name: values for name, values in found._asdict().items() if name != "features" and values is not None}
    table = Summary(
        columns, pd.Index(found.features if names is None else [names[j] for j in found.features], name="feature")
    )
    table.note = table.attrs["note"] = "\n".join(notes)
    return table

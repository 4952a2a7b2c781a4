"""`fit_auto`: the better of a sparse and a dense model, or their blend."""

from __future__ import annotations

from typing_extensions import Unpack

from .._cox.outcome import Outcome
from .._defaults import DEFAULT_FOLDS
from .._inputs.types import ByColumn, Device, Features, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._solver.problem import Options, make_problem
from .contest import Contest
from .folds import Folds, assign_folds
from .single import like_fit


@like_fit
def fit_auto(
    X: Features | ColumnShard,
    outcome: Outcome,
    blocks: ByColumn | None = None,
    *,
    folds: Folds = DEFAULT_FOLDS,
    seed: int = 0,
    groups: Values | None = None,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """Fit the model that predicts best, whether a few features carry the signal or many weak ones do.

    It clips wild values, fits both `fit_cv`'s sparse model and ridge with a variance for each block of columns, and
    chooses between them by their scores for held-out rows. The model keeps the clipping limits, so its `predict` is
    `X @ coef` only for values within them.

    Args:
        X, outcome: as in `fit`.
        blocks: the kind of data that each column holds, such as "clinical", "rna" or "mutation": a label for each
            column, or a dict by name. Columns without a label make one block. Give a few clinical columns a block of
            their own, or thousands of genes will drown them.
        folds, seed, groups: as in `fit_cv`.
        device, progress, options: as in `fit`. The penalty is the sparse model's.

    Returns:
        A `CoxModel`. Its `kind` is "sparse", "dense" or "mixed", and its `blocks` say what each block adds.

    Raises:
        ValueError: if X has missing values or does not match the outcome, there is no event, or a setting is out of
            range.

    Examples:
        >>> X, outcome, _ = tl.data.simulate(300, 500)
        >>> model = tl.fit_auto(X, outcome, blocks=["first"] * 250 + ["second"] * 250)
        >>> model.kind, model.support.tolist(), model.blocks["share"].idxmax()
        ('sparse', [0, 1, 2, 3, 4, 5, 6, 7, 8, 9], 'first')
    """
    matrix = open_matrix(X, device, progress)
    with matrix.together():
        problem = make_problem(matrix, outcome, **options)
        assigned = assign_folds(problem.outcome, folds, groups, seed)
        return Contest(problem, blocks, assigned, options.get("gamma"), seed, "fit_auto" if progress else None).model()

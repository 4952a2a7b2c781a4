"""Ridge with a variance for each block of columns, such as genes, mutations and clinical facts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._cox.outcome import mass_of
from .._cox.units import units_of
from .._inputs.checks import Array, label_text
from .._inputs.labels import by_column
from .._inputs.types import ByColumn
from .._matrix.base import Matrix
from .._memory import require_memory
from .._solver.path.row_space import suits_row_space, whole_gram
from .._solver.path.working_set import WorkingSet
from .best_cell import choose_cell
from .block_variances import block_variances, expected_variances
from .grid import ridge_variance
from .ridge import Ridge
from .tuned import Tuned

UNLABELLED = "other"
_MOST_KERNEL_ROWS = 1500  # on which the variances are estimated; each step costs the cube of this
_MULTIPLES = np.array([0.1, 0.3, 1.0, 3.0, 10.0])  # of those variances, tried where they are from a sample of rows
_BYTES_A_CELL = 12  # of a kernel, which is held in float32 and in float64


class Blocks(NamedTuple):
    names: list[str]
    codes: Array  # by column, over all ranks


def read_blocks(matrix: Matrix, blocks: ByColumn | None) -> Blocks:
    """Return them in the order of their first columns."""
    labels = ["all"] * matrix.n_columns
    if blocks is not None:
        if isinstance(blocks, str):
            raise TypeError("blocks takes a label for each column, or a dict by name, and not a pattern.")
        given = by_column("blocks", blocks, matrix.names, matrix.sources, None)
        given = given.tolist() if hasattr(given, "tolist") else list(given)
        labels = [UNLABELLED if label is None or label != label else label_text(label) for label in given]
    if len(labels) != matrix.n_columns:
        raise ValueError(f"blocks has {len(labels)} labels, but X has {matrix.n_columns} columns. Give each one.")
    places = {name: code for code, name in enumerate(dict.fromkeys(labels))}
    return Blocks(list(places), np.array([places[label] for label in labels]))


class BlockRidge:
    """`working` holds just the unpenalised columns.

    Attributes:
        tuned: the fits.
        sizes: by block, how many columns are penalised and vary.
        parts: (blocks, fits, rows), each block's part of the scores.
    """

    def __init__(self, working: WorkingSet, blocks: Blocks, assigned: Array, seed: int, bar: str | None) -> None:
        problem = working.problem
        matrix = problem.matrix
        multiplier = working.ridge_multiplier()
        codes = blocks.codes[matrix.own]
        self.sizes, totals = (
            np.sum(matrix.gather(np.bincount(codes, each, len(blocks.names))), 0)
            for each in (multiplier > 0, np.square(multiplier * working.scan.deviation))
        )
        used = np.flatnonzero(self.sizes)
        is_wide = suits_row_space(matrix)
        sample = _sample_rows(working, seed)
        is_sampled = len(sample) < np.count_nonzero(problem.shares)
        variances = expected_variances(self.sizes[used])
        if is_wide or len(used) > 1 or not is_sampled:
            scales = [multiplier * (codes == block) / np.sqrt(totals[block]) for block in used]
            kernels = _kernels(working, scales, None if is_wide else sample)
            on_sample = kernels[:, sample[:, None], sample] if is_wide else kernels
            free = working.columns()[:, sample] / working.spread[:, None]
            rows = problem.outcome[sample], problem.offset[sample], problem.settings.ties
            variances = matrix.agreed(block_variances(on_sample, self.sizes[used], free, *rows))

        ratios = np.ones(len(totals))  # of each block's penalty factors to those that were given
        ratios[used] = totals[used] / variances * variances.sum() / totals.sum()
        factors = ratios[blocks.codes] * (1.0 if problem.settings.factors is None else problem.settings.factors)
        weighted = WorkingSet(
            replace(problem, settings=replace(problem.settings, factors=factors)), working.scan, working.pool
        )
        weighted.add_unpenalised()
        lam = ridge_variance(weighted) / (problem.mass / problem.sets.share.mean()) / variances.sum()
        gram = None
        if is_wide:
            kernels *= (totals[used] / ratios[used])[:, None, None].astype(kernels.dtype)
            gram = kernels.sum(0)
        self.ridge = Ridge(weighted, assigned, bar, lam / (_MULTIPLES if is_sampled else np.ones(1)), gram)
        self.tuned = Tuned(self.ridge.board, matrix.agreed(choose_cell(self.ridge.board, "best")))
        self.parts = np.zeros((len(totals), len(self.tuned.solvers), matrix.n_rows))
        if is_wide:
            self.parts[used] = self.ridge.row_weights(self.tuned).astype(kernels.dtype) @ kernels
        else:
            self.parts[used] = [self.tuned.scores((blocks.codes == block) & (factors > 0)) for block in used]

    def coefficients(self) -> Array:
        """Return those of this rank's penalised columns in the fit on all rows."""
        return self.ridge.coefficients(self.tuned)


def _sample_rows(working: WorkingSet, seed: int) -> Array:
    """Return the rows that count, or if they are many, those of some subjects drawn at random."""
    outcome = working.problem.outcome
    rows = np.flatnonzero(mass_of(outcome))
    units = units_of(outcome)[rows]
    draws = np.random.default_rng(seed).random(units.max() + 1)[units]
    return np.sort(rows[draws.argsort(kind="stable")[:_MOST_KERNEL_ROWS]])


def _kernels(working: WorkingSet, multipliers: list[Array], rows: Array | None) -> Array:
    matrix = working.problem.matrix
    needed = _BYTES_A_CELL * len(multipliers) * (matrix.n_rows if rows is None else len(rows)) ** 2
    require_memory(needed, f"Ridge with {len(multipliers):,} blocks", "Use a block for each kind of data, not more.")
    return np.array([whole_gram(matrix, working.scan.mean, each, torch.float32, rows) for each in multipliers])

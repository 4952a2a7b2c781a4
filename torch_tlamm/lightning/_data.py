"""`SurvivalDataModule`: batches of whole subjects, shared among ranks without padding."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._cox.outcome import Outcome, by_rows_of, columns_of, in_order_of
from .._cox.outcome_arguments import require_outcome
from .._cox.units import units_of
from .._deep.batches import as_tensors, by_names, map_inputs, read_batch, tensors_in
from .._devices import move
from .._inputs.checks import Array, count, joined_ranges, number, to_numpy, to_tensor
from .._inputs.features import frame_names, is_frame, is_sparse
from .._inputs.labels import index_of
from .._inputs.types import Inputs, Keywords, Values
from .._warnings import reworded
from ..data import simulate as simulate_cohort
from ._namespaces import LightningDataModule

if TYPE_CHECKING:
    from .._tables.cohort import Cohort

HeldOutData: TypeAlias = tuple[Any, ...] | Keywords  # (X, outcome), (X, outcome, mask), or a dict like a batch


class SurvivalDataModule(LightningDataModule):
    """Gives batches `(X, outcome)`, or `(X, outcome, mask)` for a sequence model. A subject's rows stay together.

    Args:
        X: a tensor, array or frame, or a dict or tuple of them, with one entry
            for each row of the outcome; with `mask`, one for each subject.
        outcome: their `Outcome`.
        mask: the (subjects, steps) mask from `tl.data.from_grid`, which says which outputs are rows of the outcome.
        offset: a known part of each row's log-hazard. With it or `covariates`, batches are dicts.
        covariates: columns for each row that bypass the encoder; see `CoxModule`'s `n_covariates`.
        val: validation data as `(X, outcome)`, `(X, outcome, mask)` or a dict like a batch. Beside `table`, it may
            be another file's settings, which default to the first's.
        test: test data, likewise.
        val_fraction: hold out this share of the subjects for validation, instead of `val`.
        batch_size: about how many subjects each rank gets in a batch. None is the whole cohort.
        seed: decides the split and each epoch's order.
        table: in place of X and outcome, the settings of `torch-tlamm fit` that describe a file: `table`, `time`,
            `event` and so on.
        simulate: in place of X and outcome, the arguments of `tl.data.simulate`.

    Raises:
        ValueError: if the data is given in more than one way, or X does not match the outcome.

    Examples:
        >>> data = tl.lightning.SurvivalDataModule(X, outcome, val_fraction=0.2, batch_size=60)
        >>> len(data.train_dataloader()), len(data.val_dataloader())
        (4, 1)
    """

    def __init__(
        self,
        X: Inputs | None = None,
        outcome: Outcome | None = None,
        *,
        mask: Values | None = None,
        offset: Values | None = None,
        covariates: Values | None = None,
        val: HeldOutData | None = None,
        test: HeldOutData | None = None,
        val_fraction: float = 0.0,
        batch_size: int | None = None,
        seed: int = 0,
        table: Keywords | None = None,
        simulate: Keywords | None = None,
    ) -> None:
        super().__init__()
        if sum(source is not None for source in (X, table, simulate)) != 1:
            raise ValueError("Give the data in one way: X and outcome, or table, or simulate.")
        self.feature_names = frame_names(X) if is_frame(X) else None
        self.cohort: Cohort | None = None  # the table, as it was read
        if table is not None:
            self.cohort = cohort = _read(table)
            X = cohort.X
            outcome = cohort.outcome
            offset = cohort.offset
            self.feature_names = cohort.names
        elif simulate is not None:
            X, outcome, _ = simulate_cohort(**simulate)
        self.batch_size = None if batch_size is None else count("batch_size", batch_size)
        self.seed = seed
        self._train = self._all = _Part(X, outcome, mask, offset, covariates)
        self._val, self._test = (self._held_out(*each, table) for each in (("val", val), ("test", test)))
        if number("val_fraction", val_fraction, 0, 1):
            if val is not None:
                raise ValueError("Pass val or val_fraction, not both.")
            self._train, self._val = self._all.split(val_fraction, np.random.default_rng(seed))

    def train_dataloader(self) -> Any:
        return self._loader(self._train, shuffle=self.batch_size is not None)

    def val_dataloader(self) -> Any:
        return [] if self._val is None else self._loader(self._val)

    def test_dataloader(self) -> Any:
        if self._test is None:
            raise ValueError("There is no test data. Pass test=(X, outcome) to SurvivalDataModule.")
        return self._loader(self._test)

    def predict_dataloader(self) -> Any:
        """Return the test data if there is any, else all of X: in the given row order, and whole on every rank."""
        part = self._test or self._all
        return _Loader(lambda _: part.in_order(self.batch_size), -(-part.size // (self.batch_size or part.size)))

    def _held_out(self, name: str, data: Any, table: Keywords | None) -> _Part | None:
        if data is None:
            return None
        if not (isinstance(data, Mapping) and "table" in data):
            return _Part.of(data, self.feature_names)
        if self.cohort is None or table is None:
            raise ValueError(f"{name} can be a table only if the training data is one, whose coding it takes.")
        cohort = _read({**table, **data}, self.cohort)
        return _Part(cohort.X, cohort.outcome, None, cohort.offset)

    def _loader(self, part: _Part, shuffle: bool = False) -> _Loader:
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        if part.n_units < ranks:
            raise ValueError(f"{part.n_units} subjects cannot be shared among {ranks} ranks. Use fewer devices.")
        length = (
            1 if self.batch_size is None else min(-(-part.n_units // (self.batch_size * ranks)), part.n_units // ranks)
        )

        def batches(shuffle: bool) -> Iterator[Any]:
            units = np.arange(part.n_units)
            if shuffle:
                np.random.default_rng([self.seed, self.trainer.current_epoch if self.trainer else 0]).shuffle(units)
            for batch in np.array_split(units, length):  # not before now: a resumed run learns its epoch late
                yield part.take(np.array_split(batch, ranks)[rank])

        if length == 1:  # made and moved once, not every epoch
            only = next(batches(False))
            if self.trainer:
                only = map_inputs(partial(move, device=self.trainer.strategy.root_device), only)
            return _Loader(lambda _: iter([only]), 1)
        return _Loader(batches, length, shuffle)


def subjects_of(data: SurvivalDataModule) -> tuple[range, Callable[[list[int]], Any]]:
    """Return all of its X as a dataset with an item for each subject, and the function that makes their batch."""
    return range(data._all.n_units), lambda units: data._all.subject_by_subject(np.array(units))


def has_test_data(data: SurvivalDataModule) -> bool:
    return data._test is not None


class _Loader:
    """Not a `DataLoader`, so that Lightning does not give it a sampler that pads with repeated subjects.

    Args:
        batches: makes them, shuffled or not.
    """

    def __init__(self, batches: Callable[[bool], Iterator[Any]], length: int, shuffle: bool = False) -> None:
        self.batches = batches
        self.length = length
        self.shuffle = shuffle

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return self.batches(self.shuffle)

    def whole(self) -> _Loader:
        """Return this rank's subjects in an order that never changes."""
        return _Loader(self.batches, self.length)


class _Part:
    """One split. Its units are subjects, or rows if there are none."""

    def __init__(self, X: Any, outcome: Any, mask: Any = None, offset: Any = None, covariates: Any = None) -> None:
        if is_sparse(X):
            raise TypeError("SurvivalDataModule takes dense inputs. For a sparse X, use tl.fit, fit_path or fit_cv.")
        self.outcome = outcome = in_order_of(require_outcome(outcome), index_of(X))
        self.X = as_tensors(X)
        self.mask = None if mask is None else to_tensor(to_numpy(mask) != 0)
        by_row = {"offset": offset, "covariates": covariates}
        self.by_row = {
            name: as_tensors(by_rows_of(outcome, name, values)) for name, values in by_row.items() if values is not None
        }
        self.size = self._checked_size()
        self.owner = units_of(outcome) if self.mask is None else to_numpy(self.mask).nonzero()[0]
        self.n_units = int(self.owner.max()) + 1 if self.mask is None else self.size
        self.by_unit = self.owner.argsort(kind="stable")
        self.bounds = self.owner[self.by_unit].searchsorted(np.arange(self.n_units + 1))

    @classmethod
    def of(cls, data: Any, names: list[str] | None = None) -> _Part:
        """Return the data from `(X, outcome)`, `(X, outcome, mask)` or a dict batch.

        A frame's columns are matched with the names.
        """
        batch = read_batch(data)
        return cls(by_names(batch.x, names), batch.outcome, batch.mask, batch.offset, batch.covariates)

    def _checked_size(self) -> int:
        shapes = [tuple(tensor.shape) for tensor in tensors_in(self.X)]
        if len({shape[:1] for shape in shapes}) != 1:
            raise ValueError(f"X must be numeric arrays or tensors of one length, but has shapes {shapes}.")
        rows = shapes[0][0] if self.mask is None else int(self.mask.sum())
        if rows != len(self.outcome) or not rows or (self.mask is not None and self.mask.shape != shapes[0][:2]):
            source = "X has" if self.mask is None else f"X has shape {shapes[0]} and the mask marks"
            raise ValueError(
                f"{source} {rows} rows, but the outcome has {len(self.outcome)}. They must match and not be 0."
            )
        for name, values in self.by_row.items():
            if len(values) != rows:
                raise ValueError(f"{name} has {len(values)} rows, but the outcome has {rows}. They must match.")
        return shapes[0][0]

    def take(self, units: Array) -> Any:
        if len(units) == self.n_units:
            return self._batch(slice(None), slice(None))
        return self.subject_by_subject(units)

    def subject_by_subject(self, units: Array) -> Any:
        units = np.sort(units)
        sizes = self.bounds[units + 1] - self.bounds[units]
        rows = self.by_unit[joined_ranges(self.bounds[units], sizes)]
        return self._batch(rows if self.mask is None else units, rows)

    def in_order(self, batch_size: int | None) -> Iterator[Any]:
        step = batch_size or self.size
        for begin in range(0, self.size, step):
            span = slice(begin, min(begin + step, self.size))
            yield self._batch(span, span) if self.mask is None else self.take(np.arange(span.start, span.stop))

    def _batch(self, entries: Array | slice, rows: Array | slice) -> Any:
        def pick(values: Any, index: Array | slice) -> Any:
            return map_inputs(
                lambda each: each[index if isinstance(index, slice) else to_tensor(index, each.device)], values
            )

        is_whole = isinstance(rows, slice) and rows == slice(None)
        parts = {"x": pick(self.X, entries), "outcome": self.outcome if is_whole else self.outcome[rows]}
        if self.mask is not None:
            parts["mask"] = pick(self.mask, entries)
        return parts | pick(self.by_row, rows) if self.by_row else tuple(parts.values())

    def split(self, fraction: float, rng: np.random.Generator) -> tuple[_Part, _Part]:
        """Hold out every so-manyth unit after sorting by events, so that both parts get their share."""
        events = np.bincount(self.owner, columns_of(self.outcome).event, self.n_units)
        order = np.lexsort((rng.random(self.n_units), events))
        held = np.diff(np.round(np.arange(self.n_units + 1) * fraction)) > 0
        if held.all() or not held.any():
            raise ValueError(f"val_fraction={fraction} leaves one part of {self.n_units} subjects empty. Change it.")
        return _Part.of(self.take(order[~held])), _Part.of(self.take(order[held]))


def _read(settings: dict[str, Any], training: Cohort | None = None) -> Cohort:
    """Return the cohort. A held-out table is coded as the training one was."""
    from .._tables.cohort import read_cohort, read_cohort_for
    from .._tables.keywords import in_keywords
    from .._tables.spec import TableSpec

    with reworded(in_keywords):
        spec = TableSpec.from_settings(settings)
        if training is not None:
            return read_cohort_for(training.recipe(np.arange(len(training.names))), spec)
        cohort = read_cohort(spec)
    if not isinstance(cohort.X, np.ndarray):
        raise ValueError("SurvivalDataModule holds its inputs in memory. For PLINK files, use torch-tlamm fit.")
    if not cohort.penalty_factor.all():
        raise ValueError("SurvivalDataModule's table has no unpenalised. Use CoxModule's penalty_factor, or tl.fit.")
    return cohort

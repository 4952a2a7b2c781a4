"""`SurvivalDataModule`: batches of whole subjects, shared among ranks without padding."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from .._cox.outcome import Outcome, as_outcome, columns_of, require_outcome, units_of
from .._features import as_values, frame_names, is_frame, is_sparse
from .._inputs import Array, count, number, to_numpy, to_tensor
from ..data import simulate as simulate_cohort


class SurvivalDataModule(LightningDataModule):
    """Gives batches `(X, outcome)`, or `(X, outcome, mask)` for a sequence model. A subject's rows stay together.

    Args:
        X: inputs with one entry for each row of the outcome; with `mask`, one for each subject.
        outcome: their `Outcome`.
        mask: the (subjects, steps) mask from `tl.data.from_grid`, which says which outputs are rows of the outcome.
        val: validation data as `(X, outcome)` or `(X, outcome, mask)`.
        test: test data, likewise.
        val_fraction: hold out this share of the subjects for validation, instead of `val`.
        batch_size: about how many subjects each rank gets in a batch. None is the whole cohort.
        seed: decides the split and each epoch's order.
        table: in place of X and outcome, the settings of `torch-tlamm fit` that describe a file: `table`, `time`,
            `event` and so on.
        simulate: in place of X and outcome, the arguments of `tl.data.simulate`.
    """

    def __init__(
        self,
        X: Any = None,
        outcome: Any = None,
        *,
        mask: Any = None,
        val: Any = None,
        test: Any = None,
        val_fraction: float = 0.0,
        batch_size: int | None = None,
        seed: int = 0,
        table: dict[str, Any] | None = None,
        simulate: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if sum(source is not None for source in (X, table, simulate)) != 1:
            raise ValueError("Give the data in one way: X and outcome, or table, or simulate.")
        self.feature_names = frame_names(X) if is_frame(X) else None
        if table is not None:
            X, outcome, self.feature_names = _read(table)
        elif simulate is not None:
            X, outcome, _ = simulate_cohort(**simulate)
        self.batch_size = None if batch_size is None else count("batch_size", batch_size)
        self.seed = seed
        self._train = self._all = _Part(X, outcome, mask)
        self._val, self._test = (None if part is None else _Part(*part) for part in (val, test))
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
        """The test data if there is any, else all of X: in the given row order, and whole on every rank."""
        part = self._test or self._all
        return _Loader(lambda: part.in_order(self.batch_size), -(-len(part.X) // (self.batch_size or len(part.X))))

    def _loader(self, part: "_Part", shuffle: bool = False) -> "_Loader":
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        if part.n_units < ranks:
            raise ValueError(f"{part.n_units} subjects cannot be shared among {ranks} ranks. Use fewer devices.")
        length = (
            1 if self.batch_size is None else min(-(-part.n_units // (self.batch_size * ranks)), part.n_units // ranks)
        )

        def batches() -> Iterator[tuple[Any, ...]]:
            units = np.arange(part.n_units)
            if shuffle:
                np.random.default_rng([self.seed, self.trainer.current_epoch if self.trainer else 0]).shuffle(units)
            return (part.take(np.array_split(batch, ranks)[rank]) for batch in np.array_split(units, length))

        if length == 1:  # made and moved once, not every epoch
            device = self.trainer.strategy.root_device if self.trainer else part.X.device
            only = tuple(each.to(device) for each in next(batches()))
            return _Loader(lambda: iter([only]), 1)
        return _Loader(batches, length)


class _Loader:
    """Not a `DataLoader`, so that Lightning does not give it a sampler that pads with repeated subjects."""

    def __init__(self, batches: Callable[[], Iterator[tuple[Any, ...]]], length: int) -> None:
        self.batches = batches
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return self.batches()


class _Part:
    """One split. Its units are subjects, or rows if there are none."""

    def __init__(self, X: Any, outcome: Outcome, mask: Any = None) -> None:
        if is_sparse(X):
            raise TypeError("SurvivalDataModule takes dense inputs. For a sparse X, use tl.fit, fit_path or fit_cv.")
        self.X = X if isinstance(X, Tensor) else to_tensor(to_numpy(as_values(X) if is_frame(X) else X))
        self.outcome = require_outcome(outcome)
        self.mask = None if mask is None else to_tensor(to_numpy(mask) != 0)
        rows = len(self.X) if self.mask is None else int(self.mask.sum())
        if rows != len(outcome) or not rows or (self.mask is not None and self.mask.shape != self.X.shape[:2]):
            source = "X has" if mask is None else f"X has shape {tuple(self.X.shape)} and the mask marks"
            raise ValueError(f"{source} {rows} rows, but the outcome has {len(outcome)}. They must match and not be 0.")
        self.owner = units_of(outcome) if self.mask is None else to_numpy(self.mask).nonzero()[0]
        self.n_units = int(self.owner.max()) + 1 if self.mask is None else len(self.X)
        self.by_unit = self.owner.argsort(kind="stable")
        self.bounds = self.owner[self.by_unit].searchsorted(np.arange(self.n_units + 1))

    def take(self, units: Array) -> tuple[Any, ...]:
        if len(units) == self.n_units:
            return (self.X, self.outcome) if self.mask is None else (self.X, self.outcome, self.mask)
        units = np.sort(units)
        sizes = self.bounds[units + 1] - self.bounds[units]
        rows = self.by_unit[np.arange(sizes.sum()) + (self.bounds[units] - sizes.cumsum() + sizes).repeat(sizes)]
        if self.mask is None:
            return self.X[to_tensor(rows)], self.outcome[rows]
        return self.X[to_tensor(units)], self.outcome[rows], self.mask[to_tensor(units)]

    def in_order(self, batch_size: int | None) -> Iterator[tuple[Any, ...]]:
        step = batch_size or len(self.X)
        for begin in range(0, len(self.X), step):
            if self.mask is None:
                yield self.X[begin : begin + step], self.outcome[begin : begin + step]
            else:
                yield self.take(np.arange(begin, min(begin + step, len(self.X))))

    def split(self, fraction: float, rng: np.random.Generator) -> tuple["_Part", "_Part"]:
        """Hold out every so-manyth unit after sorting by events, so that both parts get their share."""
        events = np.bincount(self.owner, columns_of(self.outcome).event, self.n_units)
        order = np.lexsort((rng.random(self.n_units), events))
        held = np.diff(np.round(np.arange(self.n_units + 1) * fraction)) > 0
        if held.all() or not held.any():
            raise ValueError(f"val_fraction={fraction} leaves one part of {self.n_units} subjects empty. Change it.")
        return _Part(*self.take(order[~held])), _Part(*self.take(order[held]))


def unpack(batch: Any, with_outcome: bool = True) -> tuple[Any, Any, Tensor | None]:
    """Inputs, outcome and mask from `(X, outcome)`, `(X, outcome, mask)` or `(X, event, time, ...)`."""
    if not isinstance(batch, list | tuple):
        batch = (batch,)
    if len(batch) > 1 and isinstance(batch[1], Outcome):
        return batch[0], batch[1], batch[2] if len(batch) > 2 else None
    if not with_outcome:
        return batch[0], None, None
    if len(batch) < 3:
        raise TypeError("A batch must be (X, outcome), (X, outcome, mask) or (X, event, time, ...).")
    if any(isinstance(each, Tensor) and each.dtype in (torch.float16, torch.bfloat16) for each in batch[2:4]):
        raise ValueError("The batch's times are in half precision, which makes false ties. Batch an Outcome instead.")
    return batch[0], as_outcome(*batch[1:]), None


def _read(settings: dict[str, Any]) -> tuple[Array, Outcome, list[str]]:
    from .._tables.cohort import read_cohort
    from .._tables.spec import TableSpec

    cohort = read_cohort(TableSpec.from_settings(settings))
    if cohort.offset is not None or not cohort.penalty_factor.all():
        raise ValueError("SurvivalDataModule has no offset or unpenalised. Use CoxModule's penalty_factor, or tl.fit.")
    return cohort.X, cohort.outcome, cohort.names

"""A study's dataset: who its subjects are, and loaders of some of its items."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset, Subset

from .._cox.memory import Encoded
from .._cox.outcome import Outcome
from .._cox.outcome_edits import concatenate, with_columns
from .._deep.batches import as_labels, labels_in, offset_of, read_batch
from .._deep.cohort import joined
from .._deep.passes import checksum
from .._deep.patients import first_of_each_patient
from .._inputs.checks import Array
from ._data import SurvivalDataModule, subjects_of
from ._namespaces import LightningDataModule
from ._passes import unpacked

_BATCH_SIZE = 64
_TAKEN_OVER = ("batch_size", "collate_fn", "num_workers", "worker_init_fn", "pin_memory")


class StudyData:
    """It reads every item once. A patient's several images make one scored row, and a history's intervals several.

    Attributes:
        outcome, offset: of the scored rows.
        ids: their subjects, or else their ids, or else their items' positions.
        items: the first item of each.
    """

    def __init__(self, source: Any, module: Any, options: dict[str, Any]) -> None:
        self.source = source
        self.dataset, self.options = _dataset_and_options(source, options)
        one_by_one: dict[str, Any] = self.options | {"batch_size": self.options["batch_size"] and 1}
        self.checksum = 0.0  # of the first item, by which another dataset of the same subjects may show
        read = []
        for item, batch in enumerate(DataLoader(self.dataset, **one_by_one)):
            read.append(self._read(unpacked(module, batch), item))
            self.checksum += 0 if item else checksum(batch)
        rows, names, is_history = zip(*read, strict=True)
        if any(is_history):  # then each item is one, however short, and its subject labels count only within it
            rows = tuple(_of_one_subject(each, item) for item, each in enumerate(rows))
        self._item_of_entry = np.arange(len(rows)).repeat([len(each.outcome) for each in rows])
        outcome = concatenate([each.outcome for each in rows])
        offset = joined([each.offset for each in rows])
        patients = joined([each.patients for each in rows])
        first, self._row_of_entry = first_of_each_patient(
            np.arange(len(outcome)) if patients is None else patients, outcome, offset
        )
        self.outcome: Outcome = outcome[first]
        self.offset = None if offset is None else offset[first]
        self.ids = np.concatenate(names)[first]
        self.items = self._item_of_entry[first]

    def loader(self, rows: Array | None = None, shuffle: bool = False) -> DataLoader[Any]:
        """Return one of the items of the flagged rows, or of all. Training leaves out a last batch of one."""
        items = np.unique(self._item_of_entry[slice(None) if rows is None else rows[self._row_of_entry]])
        size = self.options["batch_size"] or 1
        is_lonely = shuffle and size > 1 and len(items) > size and len(items) % size == 1
        return DataLoader(Subset(self.dataset, items.tolist()), shuffle=shuffle, drop_last=is_lonely, **self.options)

    def for_trainer(self, training: Array, validation: Array | None) -> Any:
        """Return a data module of the flagged rows. One that the study was given keeps its batch hooks and names."""
        data: Any = copy.copy(self.source) if hasattr(self.source, "train_dataloader") else LightningDataModule()
        data.prepare_data = data.setup = lambda stage=None: None
        data.train_dataloader = lambda: self.loader(training, shuffle=True)
        if validation is not None:
            data.val_dataloader = lambda: self.loader(validation)
        return data

    def by_row(self, scores: Iterable[Array], rows: Array | None = None) -> Array:
        """Return each flagged row's score, from those of the batches of `loader(rows)`."""
        owners = self._row_of_entry if rows is None else self._row_of_entry[rows[self._row_of_entry]]
        values = np.concatenate([each.ravel() for each in scores])
        if len(values) != len(owners):
            raise ValueError(f"The module gave {len(values)} scores for {len(owners)} rows. It must give one for each.")
        codes = np.unique(owners, return_inverse=True)[1]
        return np.bincount(codes, values) / np.bincount(codes)

    def per_row(self, name: str, values: Any) -> Array:
        """Return an argument that has a label for each item, or for each scored row already, for the latter."""
        labels = as_labels(values)
        if len(labels) == len(self.outcome) and len(labels) != len(self.dataset):
            return labels
        if len(labels) != len(self.dataset):
            raise ValueError(f"{name} has {len(labels)} labels, but the dataset has {len(self.dataset)} items.")
        if (labels[self._item_of_entry] != labels[self.items][self._row_of_entry]).any():
            raise ValueError(f"{name} gives the items of one subject different labels. Keep each subject whole.")
        return labels[self.items]

    def _read(self, given: Any, item: int) -> tuple[Encoded, Array, bool]:
        """Return one item's rows, the name of each, and whether they are a history."""
        batch = read_batch(given)
        outcome = batch.outcome
        labels = [labels_in(given, name) for name in ("subject", "id")]
        if is_history := (batch.mask is not None and outcome.start is not None) or len(outcome) > 1:
            labels[0] = None
        name = next((as_labels(each)[0] for each in labels if each is not None), item)
        rows = Encoded(None, outcome, offset_of(batch, len(outcome)), batch.patients)  # type: ignore[arg-type]
        return rows, np.full(len(outcome), name), is_history


def _of_one_subject(rows: Encoded, subject: int) -> Encoded:
    return rows._replace(outcome=with_columns(rows.outcome, subject=np.full(len(rows.outcome), subject)))


def _dataset_and_options(source: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    options: dict[str, Any] = {"batch_size": _BATCH_SIZE}
    if isinstance(source, SurvivalDataModule):
        size = source.batch_size
        source, collate = subjects_of(source)
        options = {"batch_size": size or len(source), "collate_fn": collate}
    elif hasattr(source, "train_dataloader"):
        source.prepare_data()
        source.setup("fit")
        source = source.train_dataloader()
    if isinstance(source, DataLoader):
        options = {name: getattr(source, name) for name in _TAKEN_OVER}
        source = source.dataset
    if isinstance(source, IterableDataset) or not (hasattr(source, "__getitem__") and hasattr(source, "__len__")):
        raise TypeError("cross_validate picks each fold's items by position, so it needs a dataset with a length.")
    if taken := {"shuffle", "sampler", "batch_sampler", "drop_last"} & set(given):
        raise ValueError(f"cross_validate draws the batches itself, so leave out {', '.join(sorted(taken))}.")
    return source, options | given

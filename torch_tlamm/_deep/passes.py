"""`CohortPass`: the training set from end to end, apart from the training loop."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.checks import Array, to_numpy
from .._warnings import warn
from .batches import tensors_in
from .randomness import OwnRandomness
from .training_set import REMEDY, each_once, is_indexed

_KEPT_BYTES = 1 << 28  # of batches, up to which they are loaded only once
_COMPARED = 64  # items of a dataset that are loaded twice, to see whether they change
_SAME = 1e-9  # relative; sums in another order differ by less


class CohortPass:
    """Each item of a loader's training set once. It moves no global generator, so training and resuming stay exact.

    Args:
        share: as in `each_once`.
        most_batches: where a stream that may be endless is cut off.
    """

    def __init__(self, loader: Any, share: bool = False, most_batches: int | None = None) -> None:
        self.source = loader
        self.loader = each_once(loader, share)
        self.most_batches = None if is_indexed(loader) or hasattr(loader, "whole") else most_batches
        self.is_repeatable = False  # as far as is known
        self._kept: list[Any] | None = None

    def batches(self, seed: int = 0) -> Iterator[Any]:
        """Yield the batches. The seed decides any augmentation."""
        if self._kept is not None:
            yield from self._kept
            return
        kept = []
        size = 0
        for batch in self._load(seed):
            size += sum(tensor.nbytes for tensor in tensors_in(batch)) or _KEPT_BYTES
            if size < _KEPT_BYTES:
                kept.append(batch)
            yield batch
        if self.is_repeatable and size < _KEPT_BYTES:
            self._kept = kept

    def warn_if_augmented(self, remedy: str) -> None:
        if not self.check_repeatable():
            warn(
                "The loader gives other values each time, so random augmentation reaches the head and the baseline "
                f"hazard. {remedy}"
            )

    def check_repeatable(self) -> bool:
        """Return whether two passes give the same items, in any order."""
        self.is_repeatable = hasattr(self.source, "whole")
        if not self.is_repeatable:
            first, second = map(self._fingerprint, range(2))
            self.is_repeatable = first.shape == second.shape and np.allclose(first, second, _SAME, 0, equal_nan=True)
        return self.is_repeatable

    def _load(self, seed: int) -> Iterator[Any]:
        randomness = OwnRandomness(seed)
        with randomness:
            batches = iter(self.loader)
        limited = islice(batches, self.most_batches)
        while True:
            with randomness:
                batch = next(limited, None)
            if batch is None:
                break
            yield batch
        with randomness:
            is_cut_off = next(batches, None) is not None
        if is_cut_off:
            warn(f"The training stream may be endless, so its first {self.most_batches} batches are its set. {REMEDY}")

    def _fingerprint(self, seed: int) -> Array:
        batches = self._load(seed)
        if is_indexed(self.loader):
            batches = islice(batches, -(-_COMPARED // (getattr(self.loader, "batch_size", None) or 1)))
        sums = list(map(checksum, batches))
        return np.array([len(sums), sum(sums)])


def checksum(batch: Any) -> float:
    return sum(_weighted_sum(tensor) for tensor in tensors_in(batch))


def _weighted_sum(tensor: Tensor) -> float:
    """Return a checksum that changes if an item is flipped or shifted, but not if items change places."""
    if not tensor.numel() or tensor.layout != torch.strided:
        return 0.0
    by_place = np.atleast_1d(to_numpy(tensor)).sum(0, dtype=np.float64).ravel()
    return float(by_place @ (2 + np.cos(np.arange(len(by_place)))))

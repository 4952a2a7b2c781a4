"""From a training loader, a loader that gives each item of its training set once."""

import copy
import random
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch.utils import data

from .._ranks import rank_in, world_size
from .._warnings import warn
from .randomness import OwnRandomness

REMEDY = (
    "Pass a loader that gives each training subject once, without augmentation: as cohort_loader= to CoxModule or "
    "SparseHead, or as fit_head's loader."
)
_DRAWS = 3  # epochs of an unknown sampler that are compared
_ENDLESS = 20  # times the dataset's length, at which a sampler without a length is cut off


def is_indexed(loader: Any) -> bool:
    """Return whether it is a `DataLoader` whose items are picked by a sampler."""
    return isinstance(loader, data.DataLoader) and not isinstance(loader.dataset, data.IterableDataset)


def is_shared_among_ranks(loader: Any) -> bool:
    return isinstance(_sampler_of(loader), data.DistributedSampler) if is_indexed(loader) else hasattr(loader, "whole")


def each_once(loader: Any, share: bool = False) -> Iterable[Any]:
    """Return the positions of the items, each once.

    With `share`, the loader holds all ranks' items, and this rank takes its part.
    """
    if hasattr(loader, "whole"):  # SurvivalDataModule's
        return loader.whole()
    if isinstance(loader, dict) or (isinstance(loader, list | tuple) and any(map(_is_loader, loader))):
        raise ValueError(f"The training set cannot be told from several loaders. {REMEDY}")
    if isinstance(getattr(loader, "dataset", loader), Iterator):
        raise ValueError(f"The training data is an iterator, which can be read only once at a time. {REMEDY}")
    if not isinstance(loader, data.DataLoader):
        return loader
    options: dict[str, Any] = {"collate_fn": loader.collate_fn}
    if not is_indexed(loader):  # without workers, each of which might repeat the whole stream
        return data.DataLoader(loader.dataset, loader.batch_size, **options)
    sampler = _sampler_of(loader)
    items = _items(sampler, len(loader.dataset) if hasattr(loader.dataset, "__len__") else 0)  # type: ignore[arg-type]
    if isinstance(sampler, data.DistributedSampler):
        items = items[sampler.rank :: sampler.num_replicas]
    elif share:
        items = items[rank_in() :: world_size()]
    for name in ("num_workers", "worker_init_fn", "multiprocessing_context"):
        options[name] = getattr(loader, name)
    if loader.batch_sampler is not None:
        return data.DataLoader(loader.dataset, _batch_size(loader.batch_sampler), sampler=items, **options)
    if isinstance(loader.sampler, data.BatchSampler):  # the dataset takes a list of positions at once
        return data.DataLoader(
            loader.dataset, None, sampler=data.BatchSampler(items, loader.sampler.batch_size, False), **options
        )
    return data.DataLoader(loader.dataset, None, sampler=items, **options)


def _is_loader(item: Any) -> bool:
    return isinstance(item, data.DataLoader) or hasattr(item, "whole")


def _sampler_of(loader: Any) -> Any:
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return sampler.sampler if type(sampler) is data.BatchSampler else sampler


def _items(sampler: Any, size: int) -> list[Any]:
    """Return all that the sampler can draw, on any rank."""

    def draws_as(kind: Any) -> bool:
        return getattr(type(sampler), "__iter__", None) is kind.__iter__

    if isinstance(sampler, data.DistributedSampler):
        wrapped = getattr(sampler.dataset, "_sampler", None)  # Lightning shares out a user's sampler so
        return list(range(len(sampler.dataset))) if wrapped is None else _items(wrapped, size)  # type: ignore[arg-type]
    if draws_as(data.SequentialSampler) or draws_as(data.RandomSampler):
        return list(range(len(sampler.data_source)))
    if draws_as(data.WeightedRandomSampler):
        return sampler.weights.nonzero().flatten().tolist()
    if draws_as(data.SubsetRandomSampler):
        return sorted(set(_flat(sampler.indices)))
    if isinstance(sampler, Iterator):
        raise ValueError(f"The sampler is an iterator, which can be read only once. {REMEDY}")
    limit = None if hasattr(sampler, "__len__") else _ENDLESS * size
    trial = _stand_in(sampler)
    with OwnRandomness(0):
        draws = [set(_flat(islice(trial, limit))) for _ in range(_DRAWS)]
    drawn = set.union(*draws)
    if any(draw != drawn for draw in draws) and len(drawn) != size:
        warn(
            f"The training set cannot be told from {type(sampler).__name__}, which picks other items each epoch. The "
            f"head and the baseline hazard rest on the {len(drawn)} that it drew in {_DRAWS} epochs. {REMEDY}"
        )
    return sorted(drawn)


def _flat(draws: Iterable[Any]) -> Iterator[Any]:
    """Yield single items, from a sampler of items or of batches."""
    plain = (draw.tolist() if hasattr(draw, "tolist") else draw for draw in draws)
    return chain.from_iterable(draw if isinstance(draw, list) else [draw] for draw in plain)


def _stand_in(sampler: Any) -> Any:
    """Return a copy whose draws leave the sampler's own generators where they are."""
    trial = copy.copy(sampler)
    for name, value in getattr(sampler, "__dict__", {}).items():
        if isinstance(value, torch.Generator):
            setattr(trial, name, torch.Generator().manual_seed(0))
        elif isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            setattr(trial, name, copy.deepcopy(value))
    return trial


def _batch_size(batch_sampler: Any) -> int:
    if type(batch_sampler) is data.BatchSampler:
        return batch_sampler.batch_size
    with OwnRandomness(0):
        return len(next(iter(_stand_in(batch_sampler))))

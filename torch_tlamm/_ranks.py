"""Collectives over `torch.distributed` that allow uneven shards and do nothing in a single process."""

from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank_in(group: Any = None) -> int:
    return dist.get_rank(group) if world_size() > 1 else 0


def gather_objects(item: Item, group: Any = None) -> list[Item]:
    """Return every rank's item, in rank order."""
    if world_size() == 1:
        return [item]
    items: list[Any] = [None] * dist.get_world_size(group)
    with torch.inference_mode(False):
        dist.all_gather_object(items, item, group=group)
    return items


def average_(values: Tensor) -> Tensor:
    """Replace the values by their mean over ranks."""
    if world_size() > 1 and _is_refused(values):
        values.copy_(torch.stack(gather_objects(values)).mean(0))
    elif world_size() > 1:
        dist.all_reduce(values)
        values /= world_size()
    return values


def _is_refused(values: Tensor) -> bool:
    """Return whether the back end refuses the tensor.

    NCCL takes no host tensors, and Lightning moves a module to the host when training ends.
    """
    return values.device.type == "cpu" and dist.get_backend() == "nccl"


class GatherRows(torch.autograd.Function):
    """All ranks' rows, in rank order, for a result that every rank computes alike.

    The backward pass gives this rank's slice times the world size, because DDP then averages over ranks.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, sizes: list[int]) -> Tensor:
        ctx.begin = sum(sizes[: dist.get_rank()])
        ctx.size = len(rows)
        ctx.ranks = len(sizes)
        if _is_refused(rows):
            return torch.cat(gather_objects(rows.detach()))
        padded = rows.new_zeros((max(*sizes, 1), *rows.shape[1:]))
        padded[: len(rows)] = rows
        parts = [torch.empty_like(padded) for _ in sizes]
        dist.all_gather(parts, padded)
        return torch.cat([part[:size] for part, size in zip(parts, sizes, strict=True)])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad[ctx.begin : ctx.begin + ctx.size] * ctx.ranks, None

"""Sums over runs of events, in logs and without subtraction, on any device.

With A[e, i] = 1 where row i is at risk for event e, `covering` is log(A exp(x)) and `within` is log(A' exp(y)), over
the last axis. A difference of running sums would be shorter, but cancels when a large term leaves the risk set.
"""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.checks import Array, to_tensor
from .risk_sets import RiskSets

LOG_ZERO = -1e30  # finite, so that differences of two are not NaN
_FINE_LEVELS = 5


class Intervals(ABC):
    @abstractmethod
    def covering(self, by_row: Tensor) -> Tensor: ...

    @abstractmethod
    def within(self, by_event: Tensor) -> Tensor: ...

    def of_folds(self, index: Tensor) -> "Intervals":
        """Return the sums for these rows of its weights, if it has any."""
        return self


def make_intervals(sets: RiskSets, device: torch.device, dtype: torch.dtype) -> Intervals:
    if len(sets.lingering):
        return _WithLingering(sets, device, dtype)
    return _runs(sets.first, sets.stop, len(sets.events), device)


def _runs(first: Array, stop: Array, n_events: int, device: torch.device) -> Intervals:
    if (stop == n_events).all():
        return _Nested(first, n_events, device)
    return _Blocked(first.astype(np.int64), stop.astype(np.int64) - 1, n_events, device, fine=True)


class _WithLingering(Intervals):
    """The ordinary runs, plus the weighted ones of the rows with a competing event."""

    def __init__(self, sets: RiskSets, device: torch.device, dtype: torch.dtype) -> None:
        n_events = len(sets.events)
        at_risk = np.flatnonzero(sets.first < sets.stop)
        last = sets.first[sets.lingering].astype(np.int64) - 1
        self.n_rows = len(sets.rows)
        self.ordinary = _runs(sets.first[at_risk], sets.stop[at_risk], n_events, device)
        shift = n_events * sets.censoring_group.astype(np.int64) if len(sets.censoring_group) else 0
        self.n_groups = sets.observed.shape[-1] // n_events  # each has a copy of the events
        self.later = _Blocked(
            shift + sets.origin[last].astype(np.int64), shift + last, n_events * self.n_groups, device, fine=True
        )
        self.at_risk = to_tensor(at_risk, device)
        self.lingering = to_tensor(sets.lingering, device)
        self.log_inverse = to_tensor(np.log(sets.inverse), device, dtype)
        self.log_observed = to_tensor(np.log(sets.observed), device, dtype)

    def of_folds(self, index: Tensor) -> Intervals:
        chosen = copy.copy(self)
        chosen.log_inverse = self.log_inverse[index]
        chosen.log_observed = self.log_observed[index]
        return chosen

    def covering(self, by_row: Tensor) -> Tensor:
        lingering = self.later.covering(by_row.index_select(-1, self.lingering) + self.log_inverse)
        ordinary = self.ordinary.covering(by_row.index_select(-1, self.at_risk))
        for part in (lingering + self.log_observed).chunk(self.n_groups, -1):
            ordinary = torch.logaddexp(ordinary, part)
        return ordinary

    def within(self, by_event: Tensor) -> Tensor:
        lingering = self.later.within(torch.cat([by_event] * self.n_groups, -1) + self.log_observed) + self.log_inverse
        pieces = torch.cat([self.ordinary.within(by_event), lingering], -1)
        return log_scatter(pieces, torch.cat([self.at_risk, self.lingering]), self.n_rows)


class _Nested(Intervals):
    """No row ever leaves, so each sum is one scan."""

    def __init__(self, first: Array, n_events: int, device: torch.device) -> None:
        self.newest = to_tensor(np.bincount(first, minlength=n_events).cumsum() - 1, device)
        self.from_end = to_tensor(n_events - 1 - first, device)

    def covering(self, by_row: Tensor) -> Tensor:
        return by_row.logcumsumexp(-1).index_select(-1, self.newest)

    def within(self, by_event: Tensor) -> Tensor:
        return by_event.flip(-1).logcumsumexp(-1).index_select(-1, self.from_end)


class _Blocked(Intervals):
    """Any runs. Each is the end of one aligned block, the start of another, and the whole blocks between.

    Block ends and starts are scans, one for each block width. Widths stop at 16 events, and the whole blocks between
    are the same problem on a grid 16 times coarser, which keeps the work linear.
    """

    def __init__(self, first: Array, last: Array, size: int, device: torch.device, *, fine: bool) -> None:
        level = np.maximum(np.frexp(first ^ last)[1] - 1, 0).astype(np.int64)
        level = np.minimum(level, _FINE_LEVELS - 1) if fine else level
        levels, by_width = np.unique(level, return_inverse=True)
        self.widths = [1 << int(each) for each in levels]
        widest = self.widths[-1]
        self.size = size
        self.rows = len(first)
        self.padded = -(-size // widest) * widest
        long = np.flatnonzero(last > first)
        # Each width has two scans; the second is stored backwards, so that both scan forwards.
        scans = np.concatenate([2 * by_width, 2 * by_width[long] + 1]) * self.padded
        cells = np.concatenate([first, self.padded - 1 - last[long]])
        self.owner = to_tensor(np.concatenate([np.arange(len(first)), long]), device)
        self.slot = to_tensor(scans + cells, device)
        self.mirror = to_tensor(scans + self.padded - 1 - cells, device)
        begin = (first >> level) + 1
        end = (last >> level) - 1
        spanning = np.flatnonzero(begin <= end)
        self.spanning = to_tensor(spanning, device)
        self.coarse = None
        if len(spanning):
            self.coarse = _Blocked(begin[spanning], end[spanning], self.padded // widest, device, fine=False)

    def covering(self, by_row: Tensor) -> Tensor:
        table = log_scatter(by_row.index_select(-1, self.owner), self.slot, len(self.widths) * 2 * self.padded)
        scans = self._scan(table.unflatten(-1, (-1, 2, self.padded))).logsumexp(-3)
        total = torch.logaddexp(scans[..., 0, :], scans[..., 1, :].flip(-1))
        if self.coarse is not None:
            blocks = self.coarse.covering(by_row.index_select(-1, self.spanning))
            total = torch.logaddexp(total.unflatten(-1, (-1, self.widths[-1])), blocks[..., None]).flatten(-2)
        return total[..., : self.size]

    def within(self, by_event: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(by_event, (0, self.padded - self.size), value=LOG_ZERO)
        scans = torch.stack([padded.flip(-1), padded], -2).unsqueeze(-3)
        table = self._scan(scans.expand(*scans.shape[:-3], len(self.widths), -1, -1)).flatten(-3)
        pieces = table.index_select(-1, self.mirror)
        owner = self.owner
        if self.coarse is not None:
            blocks = self.coarse.within(padded.unflatten(-1, (-1, self.widths[-1])).logsumexp(-1))
            pieces = torch.cat([pieces, blocks], -1)
            owner = torch.cat([owner, self.spanning])
        return log_scatter(pieces, owner, self.rows)

    def _scan(self, table: Tensor) -> Tensor:
        pairs = zip(table.unbind(-3), self.widths, strict=True)
        return torch.stack([scan.unflatten(-1, (-1, width)).logcumsumexp(-1).flatten(-2) for scan, width in pairs], -3)


def log_scatter(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Return the log-sum-exp of the values that share each index."""
    peak = values.new_full((*values.shape[:-1], size), LOG_ZERO)
    peak.scatter_reduce_(-1, index.expand_as(values), values.detach(), "amax")
    total = torch.zeros_like(peak).index_add(-1, index, (values - peak.index_select(-1, index)).exp())
    return peak + total.clamp(min=0.5).log()  # a filled slot holds at least 1


class LogSum(torch.autograd.Function):
    """`covering`, or `within` if transposed, with a derivative that is safe where torch's own gives NaN."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, intervals: Intervals, transposed: bool) -> Tensor:
        result = intervals.within(values) if transposed else intervals.covering(values)
        ctx.save_for_backward(values, result)
        ctx.intervals = intervals
        ctx.transposed = transposed
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        values, result = ctx.saved_tensors
        # Logs need positive terms, so the incoming gradient is written as a difference of two.
        lift = 2 * grad.detach().abs() + torch.finfo(grad.dtype).eps ** 2
        parts = LogSum.apply(torch.stack([grad + lift, lift]).log() - result, ctx.intervals, not ctx.transposed)
        lifted, base = (values + parts).exp()
        return lifted - base, None, None

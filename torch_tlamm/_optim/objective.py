"""The penalised objective as the optimizer sees it: a user's closure over a list of parameters."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.checks import wide_dtype
from .._ranks import average_
from .lamm import judge, round_off
from .regularizer import Regularizer

Closure = Callable[[], Any]
Vectors = Sequence[Tensor]  # one flat tensor for each parameter


class Point(NamedTuple):
    """The loss and its gradients at some coefficients. Nothing here depends on the stage."""

    coefs: Vectors
    returned: Any  # what the closure gave
    loss: Tensor
    gradients: Sequence[Tensor | None] | None  # None after a gradient-free closure

    def loss_gradients(self) -> Vectors:
        """Return the gradients. A parameter that the loss does not reach has gradient 0."""
        assert self.gradients is not None
        pairs = zip(self.coefs, self.gradients, strict=True)
        return [torch.zeros_like(coef) if gradient is None else gradient for coef, gradient in pairs]


class Reading(NamedTuple):
    """A point's figures on the host."""

    loss: float
    smooth: float
    l1: float
    kkt: float  # infinite without gradients
    linear: float  # <grad G, move>, for a trial
    squared: float  # |move|^2, for a trial
    slopes: Vectors  # grad G, still on the device; empty without gradients

    @property
    def objective(self) -> float:
        return self.loss + self.smooth + self.l1


class Objective:
    """Moves the parameters, calls the closure, and reads the results with one wait for the device."""

    def __init__(self, params: Sequence[Tensor], regularizers: Sequence[Regularizer], distributed: bool) -> None:
        self.params = params
        self.regularizers = regularizers
        self.distributed = distributed
        self.eps = max(torch.finfo(param.dtype).eps for param in params)

    def evaluate(self, closure: Closure, coefs: Vectors | None = None, *, with_gradient: bool = True) -> Point | None:
        """Return the point at `coefs`, or at the parameters as they stand. None if the closure gives no loss."""
        if coefs is None:
            coefs = [param.detach().flatten().clone() for param in self.params]
        else:
            self.place(coefs)
        if with_gradient:
            for param in self.params:
                param.grad = None
        with torch.set_grad_enabled(with_gradient):
            returned = closure()
        if returned is None:
            return None
        loss = returned
        if not isinstance(loss, Tensor):
            loss = self.params[0].new_full((), float(loss))
        if loss.numel() != 1:
            raise ValueError(f"The closure must return one number, got shape {tuple(loss.shape)}. Reduce the loss.")
        if loss.dtype != wide_dtype(loss.dtype):
            raise TypeError(f"The loss is {loss.dtype}, too coarse to compare trials. Compute it with autocast off.")
        self.eps = max(self.eps, torch.finfo(loss.dtype).eps)
        loss = loss.detach().reshape(()).clone()
        if any(each.grad is not None and each.grad.layout != torch.strided for each in self.params):
            raise RuntimeError(
                "TLAMMOptimizer does not take sparse gradients, as the penalty moves every coefficient. Use "
                "sparse=False in the Embedding, or give it to another optimizer."
            )
        gradients = [None if each.grad is None else each.grad.flatten().clone() for each in self.params]
        return Point(
            coefs, returned, average_(loss) if self.distributed else loss, gradients if with_gradient else None
        )

    def place(self, coefs: Vectors) -> None:
        for param, coef in zip(self.params, coefs, strict=True):
            param.copy_(coef.view_as(param))

    def restore(self, point: Point) -> None:
        """Put back a point's parameters and gradients, bit for bit."""
        self.place(point.coefs)
        for param, gradient in zip(self.params, point.gradients or (), strict=False):
            param.grad = None if gradient is None else gradient.view(param.shape)

    def slopes(self, point: Point) -> Vectors:
        """Return the gradient of G."""
        triples = zip(self.regularizers, point.coefs, point.loss_gradients(), strict=True)
        return [regularizer.smooth_gradient(coef) + gradient for regularizer, coef, gradient in triples]

    def entry(self, point: Point) -> float:
        """Return the factor on all strengths at which a penalised coefficient is about to leave 0, where all are 0."""
        ratios = []
        for regularizer, gradient in zip(self.regularizers, point.loss_gradients(), strict=True):
            l1 = torch.zeros_like(gradient) + regularizer.l1
            ratios.append(float((regularizer.size(gradient) / l1).masked_fill(l1 == 0, 0).max()))
        return max(ratios)

    def propose(self, point: Point, slopes: Vectors, phi: float) -> Vectors:
        triples = zip(self.regularizers, point.coefs, slopes, strict=True)
        return [regularizer.propose(coef, slope, phi) for regularizer, coef, slope in triples]

    def read(self, point: Point, origin: Point | None = None, origin_slopes: Vectors = ()) -> Reading:
        slopes = () if point.gradients is None else self.slopes(point)
        rows = []
        for index, (regularizer, coef) in enumerate(zip(self.regularizers, point.coefs, strict=True)):
            zero = coef.new_zeros(())
            kkt = regularizer.violation(coef, slopes[index]).max() if slopes else zero + math.inf
            linear = squared = zero
            if origin is not None:
                move = coef - origin.coefs[index]
                linear = (origin_slopes[index] * move).sum()
                squared = (move * move).sum()
            row = torch.stack([regularizer.smooth_part(coef), regularizer.l1_part(coef), kkt, linear, squared])
            rows.append(row.to(point.loss.device))
        loss, *figures = torch.cat([point.loss[None], *rows]).tolist()
        smooth, l1, kkts, linears, squares = (figures[k :: len(rows[0])] for k in range(len(rows[0])))
        largest = math.nan if any(map(math.isnan, kkts)) else max(kkts)
        return Reading(loss, sum(smooth), sum(l1), largest, sum(linears), sum(squares), slopes)

    def try_at(
        self, closure: Closure, with_gradient: bool, coefs: Vectors, origin: Point, start: Reading
    ) -> tuple[Point, Reading]:
        """Return a trial point and its figures."""
        landed = self.evaluate(closure, coefs, with_gradient=with_gradient)
        if landed is None:
            raise RuntimeError("The closure returned a loss, then None, within one step. It must be repeatable.")
        return landed, self.read(landed, origin, start.slopes)

    def judge(self, start: Reading, end: Reading, allowed: float) -> tuple[bool, bool]:
        """Return whether G rose at most so far beyond its linear term, and whether that is above round-off."""
        rise = (end.loss - start.loss) + (end.smooth - start.smooth)
        magnitude = abs(start.loss) + abs(start.smooth) + start.l1
        accepted, is_clear = judge(rise - end.linear, allowed, round_off(magnitude, self.eps))
        return accepted and math.isfinite(end.objective + (end.kkt if end.slopes else 0)), is_clear

    @contextmanager
    def restoring_on_error(self, point: Point) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.restore(point)
            raise

    def falls_along(self, call: Closure, with_gradient: bool, point: Point, ray: Vectors, reach: float) -> bool:
        """Return whether the loss falls once the free coefficients move along a ray by `reach` times their largest."""
        free = [each.is_free(coef) for each, coef in zip(self.regularizers, point.coefs, strict=True)]
        ray = [part * mask for part, mask in zip(ray, free, strict=True)]
        size, length = (
            torch.stack([part.abs().max().to(point.loss.device) for part in vectors]).max()
            for vectors in ([coef * mask for coef, mask in zip(point.coefs, free, strict=True)], ray)
        )
        stretch = float(reach * size / length)
        if not 0 < stretch < math.inf:
            return False
        try:
            far = [coef + stretch * part for coef, part in zip(point.coefs, ray, strict=True)]
            there = self.evaluate(call, far, with_gradient=with_gradient)
        except (ArithmeticError, ValueError, RuntimeError):  # far outside the loss's domain: no evidence either way
            there = None
        finally:
            self.restore(point)
        if there is None:
            return False
        here = float(point.loss)
        return -math.inf < float(there.loss) < here - round_off(abs(here), self.eps)

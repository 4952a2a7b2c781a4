"""Price torch's operations as an A100 would take them, and time the host's share without them.

Nothing is taken to overlap: the price is the sum of all launches, waits, traffic and arithmetic.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from timing import once
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

LAUNCH_SECONDS = 1e-5  # Python's and torch's share of a call included
WAIT_SECONDS = 3e-5  # for a copy in either direction, during which the host stands still
MEMORY_BYTES_A_SECOND = 1.555e12  # an A100 40 GB's, by its data sheet
FLOPS = {4: 19.5e12, 8: 9.7e12}  # likewise, by the bytes of a number and without tensor cores
BUS_BYTES_A_SECOND = 2.5e10  # about what PCIe 4.0 x16 delivers
PANEL = 32  # columns of a factorisation or a triangular solve, which take...
LAUNCHES_A_PANEL = 3  # ...so many launches
COPIES = ("index", "index_select", "gather", "cat", "stack")  # which read as much as they write
PRODUCTS = ("mm", "bmm", "addmm", "addmm_")
FACTORISATIONS = ("linalg_cholesky_ex", "linalg_solve_triangular")
UNTOUCHED = torch.empty(1 << 32, dtype=torch.uint8)  # stands in for every result, and so takes no real memory


@contextmanager
def conversions(up: Callable[..., Any], down: Callable[..., Any]) -> Iterator[None]:
    """Every array that becomes a tensor goes up, and every tensor that becomes an array comes down."""
    plain = torch.from_numpy, Tensor.numpy
    torch.from_numpy = lambda values: up(plain[0](values))
    Tensor.numpy = lambda values, **options: down(plain[1](values, **options))
    try:
        yield
    finally:
        torch.from_numpy, Tensor.numpy = plain


class DeviceCalls(TorchDispatchMode):
    """It hands `launch` the operations that a device would run."""

    def __init__(self) -> None:
        super().__init__()
        self.calls = 0
        self.uploaded: Tensor | None = None

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += 1
        is_host_cast = operation is torch.ops.aten._to_copy.default and args[0] is self.uploaded
        if operation.is_view or is_host_cast:
            return operation(*args, **(kwargs or {}))
        return self.launch(operation, args, kwargs or {})

    def launch(self, operation: Any, args: Any, kwargs: Any) -> Any:
        raise NotImplementedError


class Meter(DeviceCalls):
    """It runs the operations, adds up their price, and notes what a `Replay` needs."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.waits = self.touched = self.moved = 0
        self.arithmetic_seconds = 0.0
        self.results: list[Any] = []
        self.downloads: list[Any] = []

    @property
    def device_seconds(self) -> float:
        calls = self.launches * LAUNCH_SECONDS + self.waits * WAIT_SECONDS
        return calls + self.touched / MEMORY_BYTES_A_SECOND + self.moved / BUS_BYTES_A_SECOND + self.arithmetic_seconds

    def run(self, job: Callable[[], object]) -> None:
        def up(tensor: Tensor) -> Tensor:
            self.uploaded = tensor
            return self.cross(tensor)

        def down(array: Any) -> Any:
            self.downloads.append(array.copy())
            return self.cross(array)

        with conversions(up, down), self:
            job()

    def cross(self, values: Any) -> Any:
        self.moved += values.nbytes
        self.waits += 1
        return values

    def launch(self, operation: Any, args: Any, kwargs: Any) -> Any:
        result = operation(*args, **kwargs)
        self.results.append(tree_map_only(Tensor, hollow, result))
        name = operation.overloadpacket.__name__
        inputs, outputs = ([x for x in tree_leaves(each) if isinstance(x, Tensor)] for each in (args, result))
        self.launches += 1
        self.waits += name == "_local_scalar_dense"
        self.touched += sum(each.nbytes for each in (2 * outputs if name in COPIES else inputs + outputs))
        if name in PRODUCTS:
            self.arithmetic_seconds += 2 * result.numel() * inputs[-1].shape[-2] / FLOPS[result.element_size()]
        elif name in FACTORISATIONS:
            size = inputs[0].shape[-1]
            self.arithmetic_seconds += size * outputs[0].numel() / FLOPS[inputs[0].element_size()]
            self.launches += LAUNCHES_A_PANEL * (size // PANEL)
        return result


class Replay(DeviceCalls):
    """It runs no operation, and gives the host what came down in a metered run. The host then does all it did there."""

    def __init__(self, meter: Meter) -> None:
        super().__init__()
        self.results = iter(meter.results)
        self.downloads = iter([each.copy() for each in meter.downloads])

    def seconds(self, job: Callable[[], object]) -> float:
        def up(tensor: Tensor) -> Tensor:
            self.uploaded = tensor
            return tensor

        with conversions(up, lambda _: next(self.downloads)), self:
            seconds = once(job)
        assert next(self.results, None) is None, "The job did not repeat itself."
        return seconds

    def launch(self, operation: Any, args: Any, kwargs: Any) -> Any:
        return next(self.results)


def hollow(tensor: Tensor) -> Tensor:
    """Return a tensor of the same type, shape and strides, with no values."""
    return UNTOUCHED.view(tensor.dtype).as_strided(tensor.shape, tensor.stride())


def host_seconds(meter: Meter, job: Callable[[], object], turns: int = 3) -> float:
    """Return the time that the host takes, less that of its bare calls, for which the price of a launch stands."""
    value = torch.zeros(1)

    def bare_calls() -> None:
        for _ in range(len(meter.results)):
            value + value

    bare = Meter()
    bare.run(bare_calls)
    with_job, without = (min(Replay(m).seconds(j) for _ in range(turns)) for m, j in ((meter, job), (bare, bare_calls)))
    return with_job - without

"""Count what a fit asks of a GPU: launches, and bytes each way. It runs on the CPU, by the route that a GPU takes."""

import os
import time
from collections.abc import Callable
from typing import Any

os.environ["TORCH_TLAMM_AS_DEVICE"] = "1"

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_tlamm as tl

LAUNCH_SECONDS = 1e-5
MEMORY_BYTES_A_SECOND = 1.555e12  # an A100 40 GB's, by its data sheet
BUS_BYTES_A_SECOND = 2.5e10  # about what PCIe 4.0 x16 delivers


class Meter(TorchDispatchMode):
    """Every array that becomes a tensor goes up, and every tensor that becomes an array comes down."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.read = self.moved = 0
        self.seconds = 0.0

    def __enter__(self) -> "Meter":
        self.plain = torch.from_numpy, torch.Tensor.numpy
        torch.from_numpy, torch.Tensor.numpy = map(self.counting, self.plain)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        torch.from_numpy, torch.Tensor.numpy = self.plain
        super().__exit__(*error)

    def counting(self, convert: Callable[..., Any]) -> Callable[..., Any]:
        def call(values: Any, **options: Any) -> Any:
            self.moved += values.nbytes
            return convert(values, **options)

        return call

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        began = time.perf_counter()
        result = operation(*args, **(kwargs or {}))
        self.seconds += time.perf_counter() - began
        if not operation.is_view:
            self.launches += 1
            touched = [result] if "index" in operation.__name__ else [*args, result]
            self.read += sum(each.nbytes for each in touched if isinstance(each, torch.Tensor))
        return result


def main() -> None:
    X, outcome, _ = tl.data.simulate(500, 20_000, seed=2027)
    X = X.float()
    jobs = {
        "MCP fit": lambda: tl.fit(X, outcome, 0.113),
        "default `fit_path`": lambda: tl.fit_path(X, outcome),
        "default `fit_cv`": lambda: tl.fit_cv(X, outcome),
    }
    print("| job | launches | MB touched on the device | MB over the bus | host ms | projected ms |")
    print("| --- " * 6 + "|")
    for name, job in jobs.items():
        with Meter():
            job()
        began = time.perf_counter()
        with Meter() as meter:
            job()
        host = time.perf_counter() - began - meter.seconds
        device = meter.launches * LAUNCH_SECONDS + meter.read / MEMORY_BYTES_A_SECOND + meter.moved / BUS_BYTES_A_SECOND
        figures = meter.launches, meter.read / 1e6, meter.moved / 1e6, host * 1000, (host + device) * 1000
        print(f"| {name} | " + " | ".join(f"{each:,.0f}" for each in figures) + " |")


if __name__ == "__main__":
    main()

"""Which route a device's work takes, and how its arithmetic is kept exact."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ._memory import available_memory

KERNELS = os.environ.get("TORCH_TLAMM_KERNELS") != "0"  # or else torch also solves the working sets
AS_DEVICE = os.environ.get("TORCH_TLAMM_AS_DEVICE") == "1"  # the CPU takes a GPU's route
CPU = torch.device("cpu")


def kernels_allowed() -> bool:
    return KERNELS


def is_cpu(device: torch.device) -> bool:
    """Return whether it is the CPU, and does not stand in for a GPU."""
    return not AS_DEVICE and (device == CPU or device.type == "cpu")  # the first test is the quick one


def on_host(device: torch.device) -> bool:
    """Return whether the kernels read this device's tensors where they lie."""
    return KERNELS and is_cpu(device)


def usable(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:  # torch's ways of saying that it has no such device
        raise ValueError(
            f"The device {str(device)!r} is not available here. Use 'cpu', or a device that torch sees."
        ) from error


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):  # Apple's MPS, and some Intel GPUs
        return False
    return True


def free_memory(device: torch.device) -> int:
    """Return the bytes that new tensors may take. A device that does not say is taken to share the host's memory."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return available_memory()


def move(values: Tensor, device: torch.device) -> Tensor:
    """Return the values on the device, narrowed to float32 first if it has no float64."""
    if values.dtype == torch.float64 and not has_float64(device):
        values = values.float()
    return values.to(device)


def without_autocast(device: torch.device) -> torch.autocast:
    return torch.autocast(device.type if torch.amp.is_autocast_available(device.type) else "cpu", enabled=False)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Give matrix products all of float32's digits meanwhile, whatever autocast or TF32 allow.

    A KKT test needs them.
    """
    with _TF32_PAUSE, without_autocast(device):
        yield


class _Tf32Pause:
    """The setting is global, so the first thread in lifts it and the last one out puts it back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.overall = "highest"
        self.by_backend: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self._lift()

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self._restore()

    def _lift(self) -> None:
        self.by_backend = [(backend, backend.fp32_precision) for backend in _backends()]
        try:
            self.overall = torch.get_float32_matmul_precision()
        except RuntimeError:  # it was set by backend, and torch then refuses to sum it up
            self.overall = "highest"
        if self.overall != "highest":
            torch.set_float32_matmul_precision("highest")
        for backend, precision in self.by_backend:
            if precision not in ("none", "ieee"):
                backend.fp32_precision = "ieee"

    def _restore(self) -> None:
        if self.overall != "highest":
            torch.set_float32_matmul_precision(self.overall)
        for backend, precision in self.by_backend:
            for setting in ("none", precision):  # with "none" it follows a wider setting, as it may have done before
                if backend.fp32_precision != precision:
                    backend.fp32_precision = setting


@cache
def _backends() -> list[Any]:
    """Return the back ends that have a precision of their own."""
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


_TF32_PAUSE = _Tf32Pause()

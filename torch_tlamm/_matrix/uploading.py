"""How X on the host reaches a device: once if it fits there, and else block by block through one buffer."""

import torch
from torch import Tensor

from .._devices import free_memory

_RESIDENT_SHARE = 0.4  # of the device's free memory that X may take. The working sets need the rest


def fits_on(device: torch.device, n_bytes: int) -> bool:
    """Return whether to copy so much from the host to a device."""
    return device.type != "cpu" and has_room_on(device, n_bytes)


def has_room_on(device: torch.device, n_bytes: int) -> bool:
    return n_bytes <= _RESIDENT_SHARE * free_memory(device)


class Uploader:
    """Sends blocks by way of a reused buffer without gaps. For CUDA it is pinned, which spares the driver a copy."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._buffer = torch.empty(0)

    def __getstate__(self) -> dict[str, object]:
        return {"device": self.device, "_buffer": torch.empty(0)}

    def send(self, block: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the block on the device, in this type and in its own order of rows and columns."""
        if "cpu" not in block.device.type or self.device.type == "cpu":
            return block.to(dtype).to(self.device)
        if block.stride(0) < block.stride(1):
            return self.send(block.T, dtype).T
        if self._buffer.dtype != dtype or len(self._buffer) < block.numel():
            with torch.inference_mode(False):
                self._buffer = torch.empty(block.numel(), dtype=dtype, pin_memory=self.device.type == "cuda")
        return self._buffer[: block.numel()].view(block.shape).copy_(block).to(self.device)

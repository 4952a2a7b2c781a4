"""Random draws that leave no trace in the global generators."""

import random
from typing import Any

import numpy as np
import torch


class OwnRandomness:
    """Inside it, Python's, NumPy's and torch's CPU generators follow a stream of their own. It can be re-entered."""

    def __init__(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        self.states: Any = (
            random.Random(seed).getstate(),
            np.random.RandomState(seed).get_state(),
            generator.get_state(),
        )

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *error: object) -> None:
        self._swap()

    def _swap(self) -> None:
        python, numpy, tensors = self.states
        self.states = random.getstate(), np.random.get_state(), torch.get_rng_state()
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(tensors)


def random_state(device: torch.device) -> dict[str, Any]:
    """Return the global generators' states, as values that load under `weights_only`."""
    name, keys, *rest = np.random.get_state()
    on_device = None if device.type == "cpu" else getattr(torch, device.type, None)
    return {
        "python": random.getstate(),
        "numpy": (name, np.asarray(keys).tolist(), *rest),
        "cpu": torch.get_rng_state(),
        "device": (device.type, on_device.get_rng_state(device)) if hasattr(on_device, "get_rng_state") else None,  # type: ignore[union-attr]
    }


def set_random_state(state: dict[str, Any], device: torch.device) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["cpu"].cpu())
    if state["device"] is not None and state["device"][0] == device.type:
        getattr(torch, device.type).set_rng_state(state["device"][1].cpu(), device)

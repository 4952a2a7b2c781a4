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

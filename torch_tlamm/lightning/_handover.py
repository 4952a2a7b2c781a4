"""Bring what spawned processes have fitted back to the one that started them. Lightning brings only the weights."""

import os
import tempfile
import uuid
from pathlib import Path
from typing import Any

import torch

from .._files import write_atomically


class Handover:
    """It goes to the workers inside whatever holds it, whether they are spawned or forked."""

    def __init__(self) -> None:
        self.file = Path(tempfile.gettempdir(), f"torch_tlamm-{uuid.uuid4().hex}.pt")

    def is_due(self, trainer: Any) -> bool:
        """Return whether this is the worker that is to `send`."""
        is_spawned = type(trainer.strategy.launcher).__name__ == "_MultiProcessingLauncher"
        return is_spawned and trainer.is_global_zero

    def send(self, state: dict[str, Any]) -> None:
        with write_atomically(self.file) as stream:
            os.chmod(stream.name, 0o600)
            torch.save(state, stream)

    def receive(self) -> dict[str, Any] | None:
        """Return what was sent, once."""
        if not self.file.is_file():
            return None
        state = torch.load(self.file, map_location="cpu", weights_only=True)
        self.file.unlink()
        return state

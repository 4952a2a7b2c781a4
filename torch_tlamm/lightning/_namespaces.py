"""Base classes that work in both `pytorch_lightning` and `lightning.pytorch`, whose classes are distinct."""

import inspect
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import pytorch_lightning as standalone


def trainer_of(holder: Any) -> Any:
    """Return the Trainer that a module or a data module is attached to, or None."""
    try:
        return holder.trainer
    except (AttributeError, RuntimeError):
        return None


def namespace_of(module: Any) -> Any:
    """Return `pytorch_lightning` or `lightning.pytorch`, whichever has the module's or its class's base."""
    is_standalone = issubclass(module if isinstance(module, type) else type(module), standalone.LightningModule)
    return standalone if is_standalone else import_module("lightning.pytorch")


class _ByTrainer:
    """A method that both bases have. An instance gets that of its Trainer's namespace.

    A Trainer takes any method that is not its own base's for a hook that the user has overridden.
    """

    def __init__(self, of_standalone: Any, of_unified: Any) -> None:
        self.of_standalone = of_standalone
        self.of_unified = of_unified

    def __get__(self, instance: Any, owner: type) -> Any:
        trainer = trainer_of(instance)
        is_unified = trainer is not None and not isinstance(trainer, standalone.Trainer)
        return (self.of_unified if is_unified else self.of_standalone).__get__(instance, owner)


def _in_both(name: str) -> Any:
    first = getattr(standalone, name)
    if find_spec("lightning") is None:
        return first
    import lightning.pytorch as unified

    second = getattr(unified, name)
    members: dict[str, Any] = {"__module__": __name__}
    for method in dir(first):
        pair = [inspect.getattr_static(base, method, None) for base in (first, second)]
        if all(map(inspect.isfunction, pair)) and pair[0] is not pair[1] and not method.startswith("__"):
            members[method] = _ByTrainer(*pair)
    return type(name, (first, second), members)


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
else:
    Callback, LightningDataModule, LightningModule = map(
        _in_both, ("Callback", "LightningDataModule", "LightningModule")
    )

__all__ = ["Callback", "LightningDataModule", "LightningModule", "namespace_of", "trainer_of"]

"""The encoder's optimizer: its schedulers, which Lightning does not step for us, and parameters that thaw."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau


class EncoderOptimizer:
    """The encoder's optimizer and its schedulers.

    Args:
        make: gives an optimizer for some parameters, in any form that `configure_optimizers` may return.
        named: all parameters that it may come to hold.
        layout: an earlier run's `layout`, whose state is about to be loaded.
    """

    def __init__(
        self, make: Callable[[Any], Any], named: dict[str, Tensor], layout: dict[str, list[str]] | None = None
    ) -> None:
        self.named = named
        first = [name for name, param in named.items() if param.requires_grad] if layout is None else layout["first"]
        self.layout: dict[str, list[str]] = {"first": first, "thawed": []}
        self.optimizer, self.schedules = _read(make([named[name] for name in first]))
        self._adopt(layout["thawed"] if layout else [])

    def for_lightning(self) -> list[Any]:
        """Return the schedulers, without the keys that it ignores under manual optimisation."""
        return [{key: each[key] for key in ("scheduler", "name") if key in each} for each in self.schedules]

    def adopt_thawed(self) -> None:
        """They join the first group, so that its schedulers cover them."""
        known = {*self.layout["first"], *self.layout["thawed"]}
        thawed = [name for name, param in self.named.items() if param.requires_grad and name not in known]
        if thawed:
            held = {id(param) for group in self.optimizer.param_groups for param in group["params"]}
            self._adopt([name for name in thawed if id(self.named[name]) not in held])

    def step_schedulers(self, interval: str, count: int, metrics: Mapping[str, Any] | None = None) -> None:
        """After so many steps or epochs. With `metrics` those that watch one take their step, and else the others."""
        for each in self.schedules:
            watches = each.get("reduce_on_plateau") or isinstance(each["scheduler"], ReduceLROnPlateau)
            is_due = each.get("interval", "epoch") == interval and count % each.get("frequency", 1) == 0
            if not is_due or bool(watches) != (metrics is not None):
                continue
            if metrics is None:
                each["scheduler"].step()
            elif each.get("monitor") in metrics:
                each["scheduler"].step(metrics[each["monitor"]])
            elif each.get("strict", True):
                raise ValueError(
                    f"The scheduler watches {each.get('monitor')!r}, which is not logged. Set its 'monitor' to one of "
                    f"{', '.join(metrics)}, or its 'frequency' to the epochs between validations."
                )

    def _adopt(self, names: Iterable[str]) -> None:
        for name in names:
            self.layout["thawed"].append(name)
            self.optimizer.param_groups[0]["params"].append(self.named[name])


def _read(made: Any) -> tuple[torch.optim.Optimizer, list[dict[str, Any]]]:
    shared = {}
    if isinstance(made, Mapping):
        shared = {"monitor": made["monitor"]} if "monitor" in made else {}
        made = made.get("optimizer"), made.get("lr_scheduler") or []
    optimizers, schedulers = map(_listed, [*_listed(made), []][:2])
    if len(optimizers) != 1 or not isinstance(optimizers[0], torch.optim.Optimizer):
        raise TypeError("encoder_optimizer must give one optimizer, or a dict with 'optimizer' and 'lr_scheduler'.")
    schedules = [{**shared, **(each if isinstance(each, Mapping) else {"scheduler": each})} for each in schedulers]
    for each in schedules:
        if not hasattr(each.get("scheduler"), "step") or each.get("interval", "epoch") not in ("step", "epoch"):
            raise ValueError("A scheduler's dict needs 'scheduler', and its 'interval' must be 'step' or 'epoch'.")
    return optimizers[0], schedules


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]

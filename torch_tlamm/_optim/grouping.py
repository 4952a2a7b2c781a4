"""The groups of coefficients within an optimizer's parameter group."""

from typing import Any

import numpy as np
from torch import Tensor

from .._inputs.checks import Array, to_numpy, to_tensor
from .._penalty.groups import Groups, group_codes, refuse_uneven_factors


def coefficient_groups(settings: dict[str, Any]) -> Tensor | None:
    """Return (2, coefficients): each one's code within its parameter, and its group's size. None without groups."""
    params = settings["params"]
    ends = np.cumsum([param.numel() for param in params])[:-1]
    if settings["group_dim"] is not None:
        if settings["feature_groups"] is not None:
            raise ValueError("Pass feature_groups or group_dim, not both.")
        settings["group_dim"] = int(settings["group_dim"])
        parts = [_slices(param, settings["group_dim"]) for param in params]
    elif settings["feature_groups"] is not None:
        codes = group_codes(settings["feature_groups"], sum(param.numel() for param in params))[0]
        parts = np.split(codes, ends)
        if sum(len(np.unique(part)) for part in parts) > len(np.unique(codes)):
            raise ValueError("A label in feature_groups spans several parameters. Keep each group within one.")
    else:
        return None
    groups = [Groups(part) for part in parts]
    if settings["penalty_factor"] is not None:
        for each, factors in zip(groups, np.split(to_numpy(settings["penalty_factor"]), ends), strict=True):
            refuse_uneven_factors(each.codes, factors, range(len(factors)))
    return to_tensor(np.concatenate([[each.codes, each.sizes] for each in groups], axis=1))


def _slices(param: Tensor, dim: int) -> Array:
    if not -param.ndim <= dim < param.ndim:
        raise ValueError(
            f"group_dim={dim} does not fit a parameter of shape {tuple(param.shape)}. Put that one in a parameter "
            "group with group_dim=None."
        )
    return np.broadcast_to(np.indices(param.shape, sparse=True)[dim], param.shape).ravel()

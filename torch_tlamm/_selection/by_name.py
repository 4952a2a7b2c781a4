"""From the name of a way to choose a model to its fit. The command line and `TLAMMCox` both come through here."""

from typing import Any

from .._cox.outcome import Outcome
from .._inputs.checks import choice
from .._model.model import CoxModel
from .auto import fit_auto
from .cv import fit_cv
from .ic import fit_ic
from .signature import fit_signature
from .single import fit

# Each fit, with the settings that it takes beyond those that all share.
_FITS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "auto": (fit_auto, ("blocks", "folds", "seed", "groups")),
    "cv": (fit_cv, ("folds", "seed", "groups", "scoring", "rule")),
    "ic": (fit_ic, ("weights",)),
    "signature": (fit_signature, ("size", "blocks", "folds", "seed", "groups")),
}
_TUNING = frozenset(name for _, names in _FITS.values() for name in names)


def unused_settings(selection: str, lam: float | None) -> frozenset[str]:
    """Return the settings that belong to the other ways of choosing. A fixed lam needs none."""
    return _TUNING if lam is not None else _TUNING - set(_FITS[choice("selection", selection, _FITS)][1])


def fit_by_name(X: Any, outcome: Outcome, selection: str, lam: float | None, **settings: Any) -> CoxModel:
    unused = unused_settings(selection, lam)
    used = {name: value for name, value in settings.items() if name not in unused}
    return _FITS[selection][0](X, outcome, **used) if lam is None else fit(X, outcome, lam, **used)

"""Plots. Each draws on the `Axes` that it is given, or on a new one, and returns it."""

from ._plots.checks import calibration, schoenfeld, stability
from ._plots.curves import risk_groups, survival_curves
from ._plots.fits import coefficient_path, convergence, cv_curve, hazard_ratios

__all__ = [
    "calibration",
    "coefficient_path",
    "convergence",
    "cv_curve",
    "hazard_ratios",
    "risk_groups",
    "schoenfeld",
    "stability",
    "survival_curves",
]

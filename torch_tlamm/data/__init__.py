"""Simulated cohorts, and start-stop rows from visits or sequences."""

from ._rows import from_grid, from_visits
from ._simulate import simulate

__all__ = ["from_grid", "from_visits", "simulate"]

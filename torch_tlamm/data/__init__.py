"""Cohorts from files and from simulation, and start-stop rows from records, visits or sequences.

Beside the single helper modules, it may import `_cox`, `_genotypes`, `_inputs` and `_tables`.
"""

from ._read import read
from ._records import from_records
from ._reshaping import at_landmarks, by_period
from ._rows import from_grid, from_visits
from ._simulate import simulate

__all__ = ["at_landmarks", "by_period", "from_grid", "from_records", "from_visits", "read", "simulate"]

"""Numbers that probably stand for a missing value."""

from collections.abc import Sequence

import numpy as np

from ..._inputs.checks import label_text, listing
from ..._warnings import warn
from ..table import Table

_SENTINELS = (999, 9999, 99999, 999999, 999.9, 888, 777)  # of either sign
_SHORT_SENTINELS = (-9, -88, -99, 99)  # among many columns of counts, these occur by chance
_MANY = 500  # columns


def warn_of_sentinels(table: Table, columns: Sequence[int]) -> None:
    """A telltale number that lies further from the rest of its column than they are spread."""
    codes = [*_SENTINELS, *(-each for each in _SENTINELS), *(_SHORT_SENTINELS if len(columns) < _MANY else ())]
    found: dict[float, list[str]] = {}
    for extreme in (np.fmin, np.fmax):
        ends = extreme.reduce(table.numbers)[list(columns)]
        for place in np.flatnonzero(np.isin(ends, codes)).tolist():
            values = table.numbers[:, columns[place]]
            rest = values[np.isfinite(values) & ~np.isin(values, codes)]
            if len(rest) and np.abs(rest - ends[place]).min() > np.ptp(rest):
                found.setdefault(ends[place], []).append(table.names[columns[place]])
    for code, names in found.items():
        text = label_text(code)
        warn(f"{text} stands far from all else in {listing(names)}. If it means missing, pass --na-values={text}.")

"""`read`: the command line's reader, for Python."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .._cox.outcome import Outcome
from .._genotypes.genotypes import Genotypes
from .._inputs.checks import Array
from .._inputs.coding import Coded, feature_names
from .._warnings import reworded, warn

if TYPE_CHECKING:
    import pandas as pd

Setting: TypeAlias = str | float | bool | os.PathLike[str] | Sequence[str | float] | None


@dataclass(frozen=True, repr=False)
class Understood:
    """What the reader made of a file. It prints as the sentences that the command line would show.

    Attributes:
        notes: those sentences.
        offset, penalty_factor: for a fit's arguments of those names, from the settings `offset` and `unpenalised`.
        groups: each row's patient, for a fit's `groups`, where some patients still have several rows.
    """

    notes: list[str]
    offset: Array | None
    penalty_factor: Array
    groups: list[str] | None

    def __repr__(self) -> str:
        return "\n".join(self.notes)


class CohortRead(NamedTuple):
    X: pd.DataFrame | Genotypes
    outcome: Outcome
    understood: Understood


def read(table: str | os.PathLike[str], time: str | Sequence[str], event: str, **settings: Setting) -> CohortRead:
    """Read a cohort from a file as `torch-tlamm fit` does, with the same checks and warnings.

    Args:
        table: the file, in any format that the command line reads.
        time: the column of follow-up times. Of several, each row uses the first that it has.
        event: the column that says how follow-up ended.
        settings: the command line's flags about files and columns, with _ for -. Examples are `outcomes`, `id`,
            `event_value`, `competing_value`, `where`, `ignore` and `missing`.

    Returns:
        X, the outcome, and what was understood. X is a data frame in which factors are categoricals, or `Genotypes`.
        What was understood prints as sentences, and has the `offset`, `penalty_factor` and `groups` to pass to a fit.

    Raises:
        ValueError: if the file cannot be read, or its meaning is in doubt.

    Examples:
        >>> _ = open("small.csv", "w").write("days,status,stage\\n30,Dead,I\\n45,Alive,II\\n70,Dead,II\\n90,Alive,I")
        >>> X, outcome, understood = tl.data.read("small.csv", time="days", event="status")
        >>> understood
        In 'status', an event is dead (2); censored is alive (2).
        4 rows, 2 events, 1 features.
        Median follow-up is 90 by reverse Kaplan-Meier, and the longest 90.
    """
    from .._tables.cohort import read_cohort
    from .._tables.keywords import in_keywords
    from .._tables.spec import TableSpec

    given = {
        name: np.asarray(value).tolist() if hasattr(value, "tolist") else value for name, value in settings.items()
    }
    with reworded(in_keywords):
        cohort = read_cohort(TableSpec.from_settings({"table": table, "time": time, "event": event, **given}))
    notes = [in_keywords(note) for note in cohort.notes + cohort.understood]
    needed = {"offset": cohort.offset, "groups": cohort.patients}
    needed["penalty_factor"] = None if cohort.penalty_factor.all() else cohort.penalty_factor
    if passed := [f"{name}=understood.{name}" for name, values in needed.items() if values is not None]:
        warn(f"X and the outcome do not hold all that was read. Pass {' and '.join(passed)} to the fit.")
    X = cohort.X if isinstance(cohort.X, Genotypes) else _as_frame(cohort.X, cohort.names, cohort.coding, cohort.ids)
    return CohortRead(X, cohort.outcome, Understood(notes, cohort.offset, cohort.penalty_factor, cohort.patients))


def _as_frame(values: Array, names: list[str], coding: list[Coded], ids: list[str] | None) -> pd.DataFrame:
    """Return the frame.

    Each factor's dummies become one categorical again, so that a model matches another cohort's levels by name.
    """
    import pandas as pd

    frame = pd.DataFrame(values, ids, names, copy=False)
    if all(each["levels"] is None for each in coding):
        return frame
    columns = {}
    end = 0
    for each in coding:
        span = slice(end, end := end + len(feature_names(each)))
        if each["levels"] is None:
            continue
        places = values[:, span] @ np.arange(1, span.stop - span.start + 1)
        columns[each["column"]] = pd.Categorical.from_codes(places.astype(np.intp), each["levels"])
    frame = pd.concat([frame, pd.DataFrame(columns, frame.index)], axis=1)
    return frame[[each["column"] for each in coding]]

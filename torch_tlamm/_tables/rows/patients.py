"""One row for each patient, from tables that repeat patients for each treatment or sample."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from ..._inputs.checks import Array, listing
from ..._inputs.coding import key
from ..._warnings import warn
from ..table import Table

_WHO = "patient|pat|pt|sample|subject|subj|usubj|case|row|record|study|participant|person|donor|hospital|chart|nhs"
ID_NAME = re.compile(
    rf"(^|[\W_])(id|index|barcode|mrn|pid|eid|iid|fid|uuid|accession)$|(?-i:[a-z]I[dD])$"
    rf"|^_?(patient|sample|subject|case|row)$|(^|[\W_])({_WHO})[\W_]*(id|no|nr|num|number|code)\.?$",
    re.IGNORECASE,
)
_BARCODE = re.compile(r"(tcga)[\W_](\w\w)[\W_](\w{4})(?:[\W_](\d\d).*)?")  # a patient's, then the sample's type
_LEADING = 500  # columns among which a patient's id is looked for
_MOSTLY = 0.9  # of the repeated ids have one outcome, in a table that lists its patients several times
_FEW = 5  # distinct ids, which may as well be centres
_MOST_ROWS = 3  # for each patient on average, where those rows have outcomes of their own
_REMEDY = "Choose the rows yourself with --where or --one-row-per"


def id_columns(table: Table, named: int | None) -> list[int]:
    """Return the column that was named, and those whose names are an id's or whose values are TCGA's barcodes."""
    found = [] if named is None else [named]
    for j, name in enumerate(table.names[:_LEADING]):
        if (ID_NAME.search(name) and not (table.numbers[:, j] % 1 > 0).any()) or (
            table.word_counts[j] and _BARCODE.fullmatch(key(table.labels(j)[0] or ""))
        ):
            found.append(j)
    return list(dict.fromkeys(found))


def patient_column(table: Table, candidates: Sequence[int], outcomes: Sequence[Hashable], time: Array) -> int | None:
    """Return a column that names patients with several rows, whatever its name: its repeats share their outcome."""
    sizes = Counter(outcomes)
    if len(sizes) > _MOSTLY * len(outcomes):
        return None
    commonest = sizes.most_common(1)[0][0]  # many patients share the end of a study, which says nothing
    rows = [row for row, each in enumerate(outcomes) if each != commonest]
    for j in candidates[:_LEADING]:
        values = table.numbers[:, j]
        if not table.word_counts[j] and ((values % 1 != 0).any() or _follows(values, time)):
            continue
        names = _patients_by(table, j)
        patients = [names[row] for row in rows]
        n_repeated = sum(times > 1 for times in Counter(patients).values())
        if n_repeated > _FEW and _lists_patients_again(patients, [outcomes[row] for row in rows]):
            return j
    return None


def _follows(values: Array, time: Array) -> bool:
    """Return whether the values are the time again, in any unit."""
    pairs = len(np.unique(np.column_stack([time, values]), axis=0))
    return pairs == len(np.unique(time)) and bool((np.diff(time[values.argsort()]) >= 0).all())


def owners_of_intervals(table: Table, id_column: int | None, notes: list[str]) -> list[str] | None:
    """Return each start-stop row's patient, if an id repeats and no subject was named."""
    for j in id_columns(table, id_column):
        patients = _patients_by(table, j)
        if _FEW < len(set(patients)) < len(patients):
            notes.append(f"The rows of one {table.names[j] or 'id'} share a fold. To count them as one, use --subject.")
            return patients
    return None


def is_normal_tissue(table: Table, named: int | None) -> Array:
    """Return flags for normal tissue, by TCGA's codes for the type of a sample, or by a column that spells it out."""
    flags = np.zeros(len(table), dtype=bool)
    for j in id_columns(table, named):
        barcodes = (_BARCODE.fullmatch(key(label or "")) for label in table.labels(j))
        flags |= [bool(each and each[4] and each[4][0] in "12") for each in barcodes]
    for j in (j for name in ("sample_type", "_sample_type", "sample type", "tissue_type") for j in table.matches(name)):
        flags |= [bool(re.search(r"\bnormal$", label or "")) for label in table.level_keys(j)]
    return flags


def first_rows(keys: Sequence[Hashable]) -> Array:
    """Return the first row that has each key."""
    firsts: dict[Hashable, int] = {}
    for row, each in enumerate(keys):
        firsts.setdefault(each, row)
    return np.array(list(firsts.values()), dtype=np.intp)


def contents(table: Table, columns: Sequence[int]) -> list[Hashable]:
    """Return, for each row, something that is equal where the rows agree in these columns."""
    part = table.columns(list(columns))
    words = [part.level_keys(j) for j in np.flatnonzero(part.word_counts).tolist()]
    return [
        (hash(np.nan_to_num(line, nan=np.pi).tobytes()), *texts)
        for line, *texts in zip(part.numbers, *words, strict=True)
    ]


def one_row_each(
    table: Table, id_column: int | None, outcomes: Sequence[Hashable], features: list[int], notes: list[str]
) -> tuple[Array, list[str] | None]:
    """Return the rows to keep, and if a patient still has several, each kept row's patient."""
    rows = np.arange(len(table))
    candidates = [_patients_by(table, j) for j in id_columns(table, id_column)]
    repeating = [each for each in candidates if len(set(each)) < len(each)]
    listed = [each for each in repeating if _lists_patients_again(each, outcomes)]
    repeating = listed or [each for each in repeating if len(set(each)) * _MOST_ROWS > len(each)]
    if id_column is not None and not repeating and len(set(candidates[0])) < len(table):
        repeating = candidates[:1]
    if not repeating:
        if not any(len(set(each)) == len(each) for each in candidates) or (
            id_column is not None and not table.names[id_column]
        ):
            _warn_of_copies(table, features)
        return rows, None
    patients = min(repeating, key=lambda each: len(set(each))) if listed else repeating[0]
    kept = first_rows(list(zip(patients, outcomes, contents(table, features), strict=True)))
    if len(kept) < len(rows):
        notes.append(f"Dropped {len(rows) - len(kept)} rows that repeat a patient's earlier row exactly.")
    if listed:
        kept = _first_of_each(table, kept, list(zip(patients, outcomes, strict=True)), features, notes)
    patients = [patients[row] for row in kept]
    twice = [name for name, times in Counter(patients).items() if times > 1]
    if twice:
        warn(
            f"{len(twice)} patients have more than one row ({listing(twice, 3)}), with different outcomes. Each row is "
            f"fitted, but a patient's rows share a fold and count once in the intervals. {_REMEDY}, or name --start "
            "and --subject if they are intervals."
        )
    return kept, patients if twice else None


def _patients_by(table: Table, column: int) -> list[str]:
    labels = [key(name) if name else f"row {row}" for row, name in enumerate(table.labels(column))]
    return ["-".join(each.groups()[:3]) if (each := _BARCODE.fullmatch(label)) else label for label in labels]


def _lists_patients_again(patients: list[str], outcomes: Sequence[Hashable]) -> bool:
    """Return whether rows that share an id share their outcome too, as those of two eyes or of one centre would not."""
    counts = Counter(patients)
    n_outcomes = Counter(patient for patient, _ in set(zip(patients, outcomes, strict=True)))
    agree = [n_outcomes[patient] == 1 for patient, times in counts.items() if times > 1]
    return len(counts) > _FEW and sum(agree) >= _MOSTLY * len(agree)


def _first_of_each(table: Table, rows: Array, keys: list[Hashable], features: list[int], notes: list[str]) -> Array:
    kept = rows[first_rows([keys[row] for row in rows])]
    if len(kept) == len(rows):
        return kept
    later = np.setdiff1d(rows, kept)[0]
    pair = table.take(np.array([keys.index(keys[later]), later]))
    differing = [table.names[j] for j in features[:_LEADING] if len(set(pair.level_keys(j))) > 1]
    notes.append(f"Dropped {len(rows) - len(kept)} rows that repeat a patient and their outcome.")
    warn(
        f"Some patients have more than one row with the same outcome, and those differ in {listing(differing, 3)}. "
        f"Only each patient's first row was kept. {_REMEDY}, or leave such columns out with --ignore."
    )
    return kept


def _warn_of_copies(table: Table, features: list[int]) -> None:
    values = table.numbers[:, features[:_LEADING]]
    is_telling = np.count_nonzero(values[0] % 1 > 0) > 2  # whole numbers can agree by chance
    if is_telling and (n_copies := len(table) - len(np.unique(values.round(12), axis=0))):
        warn(f"{n_copies} rows repeat earlier ones exactly. If they are copies, remove them.")

"""Read an event column in the codings that people use."""

import re
from collections import Counter
from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np

from ..._inputs.checks import Array, label_text, listing
from ..._inputs.coding import key
from ..._warnings import warn
from ..table import Table

_YES = {"1", "true", "t", "yes", "y"}
_NO = {"0", "false", "f", "no", "n"}
_WORDS = dict.fromkeys(("dead", "deceased", "died", "death", "event"), True)
_WORDS |= dict.fromkeys(("alive", "living", "censored", "censor"), False)
_UNKNOWN = re.compile(
    r"(\d+: ?)?(unk(nown)?|missing|not (reported|available|known|evaluated|recorded)|n\.?d\.?|-9+|999+)"
)
_SAYS_CENSORED = re.compile(
    r"(.*[\W_])?(is)?(cnsr|censored|censorship|alive|living|survived|survivor)([\W_](flag|yn|ind))?"
)
_MAY_SAY_CENSORED = re.compile(r".*(cens|free\b).*")  # "cens" is 1 for an event in some well-known cohorts
_ALIKE = 0.8  # of two spellings
_RARE = 0.25  # a misspelling has at most this share of the right spelling's rows


class Events(NamedTuple):
    happened: Array  # 1, 0 or NaN for each row
    competing: Array | None  # likewise
    labels: list[str | None]

    def describe(self, name: str, rows: Array) -> str:
        """Return what was taken for which, and how often among some rows."""
        kinds = self.happened + (0 if self.competing is None else 2 * self.competing)

        def counted(kind: int) -> str:
            counts = Counter(self.labels[row] or "" for row in rows if kinds[row] == kind)
            return listing([f"{label} ({counts[label]})" for label in sorted(counts)], 8) or "nothing"

        otherwise = "" if self.competing is None else f"a competing event is {counted(2)}; "
        return f"In {name!r}, an event is {counted(1)}; {otherwise}censored is {counted(0)}."


def read_events(table: Table, column: int, event_values: Sequence[str], competing_values: Sequence[str]) -> Events:
    labels = table.level_keys(column)
    name = table.names[column]
    counts = Counter(label for label in labels if label)
    named = {_canonical(value) for value in (*event_values, *competing_values)}
    unknown = sorted(label for label in counts if _UNKNOWN.fullmatch(label) and label not in named)
    seen = sorted(set(counts) - set(unknown))
    competing = _marked(seen, competing_values)
    if both := sorted(set(competing) & set(_marked(seen, event_values))):
        raise ValueError(f"--event-value and --competing-value both name {listing(both)}. A row ends by one cause.")
    if competing_values and not competing:
        raise ValueError(f"No row of {name!r} has the value {listing(competing_values)}. It holds {listing(seen)}.")
    seen = [label for label in seen if label not in competing]
    meaning = _as_told(name, seen, event_values, counts) if event_values else _as_usual(name, seen)
    censored = [label for label in seen if not meaning[label]]
    if unknown:
        warn(f"In {name!r}, {listing(unknown)} is neither an event nor censoring, so it counts as a missing value.")
    if len({label for label in censored if not _means_censored(label)}) + any(map(_means_censored, censored)) > 1:
        warn(
            f"In {name!r}, {listing(censored)} all count as censored. If one of them rules the event out, as death by "
            "another cause does, that overstates every risk. Name it with --competing-value."
        )
    meaning |= dict.fromkeys(competing, False)
    happened = np.array([meaning.get(label or "", np.nan) for label in labels], dtype=np.float64)
    ended_otherwise = np.where(np.isnan(happened), np.nan, [label in competing for label in labels])
    return Events(happened, ended_otherwise if competing else None, labels)


def _means_censored(label: str) -> bool:
    return any(part in _NO or _WORDS.get(part) is False or part.startswith("lost") for part in _parts(label))


def _marked(seen: list[str], values: Sequence[str]) -> list[str]:
    marks = {_canonical(value) for value in values}
    if "true" in marks:  # YAML's yes
        marks |= {label for label in seen if (label in _YES or _WORDS.get(label)) and not label.isdigit()}
    return [label for label in seen if not marks.isdisjoint([label, *_parts(label)])]


def _parts(label: str) -> list[str]:
    """Return a label's parts. A label such as "1:DECEASED" has a code and a word."""
    return [part.strip() for part in label.split(":", 1)]


def _as_told(name: str, seen: list[str], event_values: Sequence[str], counts: Counter[str]) -> dict[str, bool]:
    meaning = dict.fromkeys(seen, False) | dict.fromkeys(_marked(seen, event_values), True)
    if not any(meaning.values()):
        raise ValueError(f"No row of {name!r} has the value {listing(event_values)}. It holds {listing(seen)}.")
    for label in (label for label in seen if not meaning[label] and not label.isdigit()):
        for mark in (mark for mark in seen if meaning[mark] and counts[label] <= max(_RARE * counts[mark], 1)):
            if abs(len(label) - len(mark)) <= 2 and SequenceMatcher(None, label, mark).ratio() >= _ALIKE:
                warn(
                    f"In {name!r}, {label!r} counts as censored, but may be a misspelt {mark!r}. "
                    "If so, add it to --event-value."
                )
    return meaning


def _as_usual(name: str, seen: list[str]) -> dict[str, bool]:
    words = {label: _WORDS[word] for label in seen for word in _parts(label) if word in _WORDS}
    flags = {
        label: part in _YES for label in seen for part in _parts(label) if part in _YES | _NO
    }  # a word beats its code
    if len(words) == len(seen):
        return words
    if len(words | flags) < len(seen) or any(flags.get(label, means) != means for label, means in words.items()):
        hint = "If --time and --event are swapped, swap them back; otherwise name" if len(seen) > 10 else "Name"
        raise ValueError(
            f"The event column {name!r} holds {listing(seen)}, and it is not clear which mean an event. "
            f"{hint} them with --event-value, and any competing events with --competing-value."
        )
    yes, no = (
        listing([label for label in flags if flags[label] == side]) or default
        for side, default in ((True, "1"), (False, "0"))
    )
    if not words and _SAYS_CENSORED.fullmatch(key(name)):
        warn(
            f"By its name, {name!r} is {yes} for the censored, so {no} is the event. If not, pass --event-value {yes}."
        )
        return {label: not means for label, means in flags.items()}
    if not words and _MAY_SAY_CENSORED.fullmatch(key(name).replace("_", " ")):
        warn(f"{yes} in {name!r} is taken for an event. If it marks the censored, pass --event-value {no}.")
    return flags | words


def _canonical(value: str) -> str:
    try:
        return label_text(float(value))
    except ValueError:
        return key(value)

"""Who is at risk at a landmark, by which row, and what happens to them afterwards."""

from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array, finite_vector, joined_ranges, listing
from .._inputs.types import Values
from .outcome import Outcome, columns_of, mass_of
from .units import units_of


class AtRisk(NamedTuple):
    """One entry for each subject and landmark, in the order of the rows.

    Attributes:
        row: the one that holds the values known at the landmark.
        event, end: how and when the subject's unbroken follow-up ends, at the latest at its next event.
    """

    row: Array
    landmark: Array
    event: Array
    end: Array


def checked_landmarks(landmarks: Values) -> Array:
    if not len(found := np.unique(finite_vector("landmarks", np.atleast_1d(np.asarray(landmarks))))):
        raise ValueError("landmarks is empty. Give the times at which predictions are made.")
    return found.astype(np.float64)


def at_risk(outcome: Outcome, landmarks: Array) -> AtRisk:
    """Return who is at risk, for sorted landmarks. A value that is seen at a landmark counts as known there."""
    event, stop, start = columns_of(outcome)[:3]
    start = np.zeros(len(stop)) if start is None else start
    first, last = (landmarks.searchsorted(each) for each in (start, stop))
    sizes = (last - first) * (mass_of(outcome) > 0)
    row = np.arange(len(stop)).repeat(sizes)
    landmark = landmarks[joined_ranges(first, sizes)]
    if not len(row):
        raise ValueError(f"Nobody is at risk at the landmarks {listing(landmarks)}. Give them on the outcome's scale.")

    subject = units_of(outcome)
    order = np.lexsort((stop, subject))
    goes_on = (np.diff(subject[order]) == 0) & (start[order][1:] == stop[order][:-1]) & ~event[order][:-1]
    endings = np.flatnonzero(~np.append(goes_on, False))
    final = order[endings[endings.searchsorted(order.argsort()[row])]]
    return AtRisk(row, landmark, event[final], stop[final].astype(np.float64))

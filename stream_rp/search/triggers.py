"""Single-detector triggers, as rows of a structured array."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.factors.model import Factors

TRIGGER = np.dtype(
    [
        ("time_ns", "<i8"),  # GPS time of the template's end: the merger, unless it is cut
        ("template_id", "<i4"),  # place in the table of templates
        ("snr", "<f4"),
        ("phase", "<f4"),  # argument of the complex SNR, as PyCBC's matched filter gives it
        ("chisq", "<f4"),  # reduced
        ("chisq_dof", "<i4"),
        ("sigmasq", "<f4"),
    ]
)
NO_TRIGGERS = np.empty(0, TRIGGER)
EDGE_NS = 2_000_000
"""Two strides can place one peak on different sides of their edge, by less than this."""

PEAK = np.dtype(
    [
        ("group", "i8"),  # the group's number
        ("row", "i8"),  # the template's row in it
        ("turns", "f8"),  # the time, as a fraction of the transform's length
        ("real", "f8"),  # the complex SNR, not yet divided by its measured standard deviation
        ("imag", "f8"),
        ("chisq", "f8"),  # not reduced
        ("bands", "i8"),  # how many frequency bands went into the chi-squared
    ]
)
"""A peak of one template's SNR, before it becomes a trigger."""


def join(tables: Iterable[Array], dtype: np.dtype[Any] = TRIGGER) -> Array:
    """Concatenate triggers. As bytes it is many times faster than field by field."""
    return np.frombuffer(bytearray().join(table.tobytes() for table in tables), dtype)


def by_time(triggers: Array) -> Array:
    """Return triggers in order of time, and those of one time by template."""
    return np.asarray(triggers[np.lexsort((triggers["template_id"], triggers["time_ns"]))])


def leaders(time_ns: Array, ranking: Array, reach_ns: int) -> Iterator[int]:
    """Yield, best first, the rows that no better one of these lies near. None ranks -infinity."""
    left = np.array(ranking, float)
    while len(left) and left[best := int(np.argmax(left))] > -np.inf:
        left[np.abs(time_ns - time_ns[best]) < reach_ns] = -np.inf
        yield best


def as_stored(triggers: Array, factors: Factors) -> Array:
    """Return the triggers as trigger files hold them.

    Their times are those of the mergers that they predict. The files have no column for the cut,
    so a template goes by its row of the bank, plus its cut times the bank's length.
    """
    table = factors.templates
    ids = triggers["template_id"]
    stored = triggers.copy()
    stored["time_ns"] += table.advance_ns[ids]
    stored["template_id"] = table.bank_row[ids] + table.cut[ids].astype(int) * len(factors.bank)
    return stored


def reweighted_snr(triggers: Array) -> Array:
    """Return the SNR, lowered where the chi-squared exceeds what a signal has (Babak et al. 2013).

    A signal that its template matches to 0.97 adds SNR^2 / 500 to the reduced chi-squared.
    """
    snr = triggers["snr"].astype(float)
    excess = np.maximum(triggers["chisq"] / (1.5 + snr**2 / 500), 1)
    return np.asarray(snr / ((1 + excess**3) / 2) ** (1 / 6))

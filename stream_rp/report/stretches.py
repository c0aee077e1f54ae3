"""An axis of time for data that are mostly gaps, such as minutes from each of several years."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# These are choices, for the look of the plots.
_SHORTEST_GAP_S = 600
_LEAST_FILLED = 0.25
"""Data that fill this share of their span are shown on an axis of dates."""
_GAPS_SHARE = 0.25
"""Otherwise, what is left of all gaps is so long, against the data."""


def stretches(trends: Mapping[str, Mapping[str, Any]]) -> list[dict[str, int]] | None:
    """Return each stretch's `start`, `end` and `place` on the axis, or None if no gap is to be cut.

    `trends` are those of a board's view, and all times are in milliseconds.
    """
    curves = [curve for owners in trends.values() for curve in owners.values()]
    if not curves:
        return None
    times = np.unique(np.concatenate([curve["x"] for curve in curves]))
    gap_ms = 1000 * max(_SHORTEST_GAP_S, *(2 * curve["bin_s"] for curve in curves))
    parts = np.split(times, 1 + np.flatnonzero(np.diff(times) > gap_ms))
    lengths = np.array([part[-1] - part[0] for part in parts])
    if lengths.sum() >= _LEAST_FILLED * (times[-1] - times[0]):
        return None
    steps = lengths + max(1000, int(_GAPS_SHARE * lengths.mean()))
    return [
        {"start": int(part[0]), "end": int(part[-1]), "place": int(place)}
        for part, place in zip(parts, np.cumsum(steps) - steps, strict=True)
    ]

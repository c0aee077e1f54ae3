"""When and how strongly each detector has a wave from a given direction."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.gps import EARLIEST_GPS
from stream_rp.core.time import NS_PER_S

_LIGHT_M_PER_S = 299_792_458.0
"""It is exact, by the definition of the metre."""


@cache
def _site(name: str) -> tuple[Array, Array]:
    """Return a detector's position in metres, and its response tensor."""
    import lal

    site = lal.cached_detector_by_prefix[name]
    return np.array(site.location), np.array(site.response, float)


def position_s(name: str) -> Array:
    """Return the (3,) vector from the Earth's centre to a site, in seconds of light travel."""
    return np.asarray(_site(name)[0] / _LIGHT_M_PER_S)


def baseline_s(first: str, second: str) -> Array:
    """Return the (3,) vector from the second site to the first, in seconds of light travel."""
    return np.asarray(position_s(first) - position_s(second))


@cache
def light_travel_s(first: str, second: str) -> float:
    """Return the longest time that a wave can take from one site to the other."""
    return float(np.linalg.norm(baseline_s(first, second)))


@cache
def pattern_correlation(first: str, second: str) -> float:
    """Return the correlation of two detectors' amplitudes over all sources. LIGO's is -0.89."""
    one, other = _site(first)[1], _site(second)[1]
    return float(np.sum(one * other) / (np.linalg.norm(one) * np.linalg.norm(other)))


def window_ns(first: str, second: str, error_ns: int) -> int:
    """Return the largest time difference that one signal can show between two detectors."""
    return round(light_travel_s(first, second) * NS_PER_S) + error_ns


def delays_s(detectors: Sequence[str], towards: Array) -> Array:
    """Return (n, d) how much later than the first each detector has the waves from n directions.

    `towards` holds (n, 3) unit vectors in the Earth's frame.
    """
    return np.column_stack([towards @ baseline_s(detectors[0], name) for name in detectors])


def earth_rotation(gps_time: float) -> Array:
    """Return the matrix that turns rows of equatorial vectors into the Earth's frame."""
    import lal

    angle = lal.GreenwichMeanSiderealTime(max(gps_time, EARLIEST_GPS))
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def antenna_patterns(detectors: Sequence[str], towards: Array) -> Array:
    """Return (n, d, 2) F+ and Fx, for waves whose x axes point west. None may come from a pole."""
    x = np.cross(towards, [0, 0, 1])
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y = np.cross(towards, x)
    patterns = np.empty((len(towards), len(detectors), 2))
    for d, name in enumerate(detectors):
        tensor = _site(name)[1]
        xx, yy, xy = (np.einsum("ni,ni->n", a @ tensor, b) for a, b in ((x, x), (y, y), (x, y)))
        patterns[:, d, 0] = xx - yy
        patterns[:, d, 1] = 2 * xy
    return patterns

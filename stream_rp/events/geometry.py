"""What real signals look like from two sites: their differences in time, phase and amplitude."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from stream_rp.arrays import Array

_LIGHT_M_PER_S = 299_792_458.0
_DRAWS, _KEPT = 60_000, 4096


@dataclass(frozen=True)
class Population:
    """Equally likely signals that one detector sees, as an equally sensitive second one has them.

    The arrays are sorted by `delay_s`.
    """

    delay_s: Array
    phase: Array
    log_ratio: Array


@cache
def _site(name: str) -> tuple[Array, Array]:
    import lal

    site = lal.cached_detector_by_prefix[name]
    return np.array(site.location), np.array(site.response, float)


@cache
def light_travel_s(first: str, second: str) -> float:
    """Return the longest time that a wave can take from one site to the other."""
    return float(np.linalg.norm(_site(first)[0] - _site(second)[0]) / _LIGHT_M_PER_S)


@cache
def population(first: str, second: str) -> Population:
    """Draw sources that are uniform in volume and orientation, at a fixed SNR in `first`."""
    rng = np.random.default_rng(0)
    towards, x = rng.standard_normal((2, _DRAWS, 3))
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    x = np.cross(towards, x)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y, cos_inclination = np.cross(towards, x), rng.uniform(-1, 1, _DRAWS)

    def amplitude(name: str) -> Array:
        xx, yy, xy = (np.sum(a @ _site(name)[1] * b, axis=1) for a, b in ((x, x), (y, y), (x, y)))
        return np.asarray((xx - yy) * (1 + cos_inclination**2) / 2 + 2j * xy * cos_inclination)

    seen = amplitude(first)
    volume = np.cumsum(np.abs(seen) ** 3)
    kept = np.searchsorted(volume, (np.arange(_KEPT) + 0.5) / _KEPT * volume[-1])
    delay_s = towards[kept] @ (_site(first)[0] - _site(second)[0]) / _LIGHT_M_PER_S
    order = np.argsort(delay_s)
    ratio = (amplitude(second) / seen)[kept][order]
    return Population(delay_s[order], np.angle(ratio), np.log(np.abs(ratio)))

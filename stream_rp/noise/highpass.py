"""The causal high-pass that removes seismic noise before anything else sees the strain."""

from functools import cache

import numpy as np
from scipy import signal

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ

_ORDER = 8


def corner_hz(f_lower_hz: float) -> float:
    """Return a corner so far below the band that the band loses under 0.1% of its power.

    A Butterworth high-pass of order n passes the power 1 / (1 + (corner / f)^2n), and
    0.6^16 is 0.03%.
    """
    return 0.6 * f_lower_hz


@cache
def sections(f_lower_hz: float) -> Array:
    """Return the Butterworth filter as second-order sections."""
    sos = signal.butter(_ORDER, corner_hz(f_lower_hz), "highpass", fs=RATE_HZ, output="sos")
    return np.asarray(sos)


def response(f_lower_hz: float, frequencies_hz: Array) -> Array:
    """Return the filter's complex gain."""
    return np.asarray(signal.sosfreqz(sections(f_lower_hz), frequencies_hz, fs=RATE_HZ)[1])

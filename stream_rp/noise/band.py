"""Finding the band that strain really covers.

Data that were filtered, upsampled or simulated can have next to no power in part of the band.
That is no sensitivity, and whitening must not lift it.
"""

import numpy as np
from scipy import ndimage

from stream_rp.arrays import Array

_CLIFF = 30.0
"""No detector's noise falls by this factor so steeply towards either end of its band."""
_MIDDLE_HZ = 128.0
_CLEARANCE_HZ = 1.0


def live_band(frequencies_hz: Array, power: Array) -> slice:
    """Return the bins of a raw spectrum that lie between its cliffs, if it has any."""
    f, level = frequencies_hz, ndimage.median_filter(power, 9, mode="nearest")
    # The wide median steps over clusters of lines, beside which anything looks like a cliff.
    inward = np.interp(
        np.where(f < _MIDDLE_HZ, 1.5 * f, 0.8 * f),
        f,
        ndimage.median_filter(power, 65, mode="nearest"),
    )
    sunk = level * _CLIFF < inward
    low, high = f[sunk & (f < _MIDDLE_HZ)], f[sunk & (f >= _MIDDLE_HZ)]
    first = np.searchsorted(f, low[-1] + _CLEARANCE_HZ) if low.size else 0
    last = np.searchsorted(f, 0.98 * high[0]) if high.size else len(f)
    return slice(int(first), int(last))

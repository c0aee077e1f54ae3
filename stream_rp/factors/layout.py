"""Where the surrogates' windows lie in time, and what that makes each stride's output.

With a hop H, window p covers ``2 H - SLACK_S`` seconds of template that end p H before the last
sample kept. It is transformed over 3 H, so its circular correlation with the data is exact for the
first ``H + SLACK_S`` seconds. The slack lets a peak on a stride's edge be seen from both sides.
"""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.settings import FactorSettings
from stream_rp.windows import ramp

HOPS_PER_TRANSFORM = 3
SLACK_S = 1 / 8
_END_TAPER_S = 1 / 32


def transform_s(settings: FactorSettings) -> int:
    """Return the length of each window's transform."""
    return HOPS_PER_TRANSFORM * settings.hop_s


def window_start_s(settings: FactorSettings, lag: Array) -> Array:
    """Return when the windows numbered `lag` begin, relative to merger."""
    return np.asarray(settings.post_merger_s + SLACK_S - (lag + 2) * settings.hop_s)


def windows(settings: FactorSettings, count: int, rate_hz: int) -> Array:
    """Return the first `count` windows, shape (count, samples). They sum to one."""
    hop, taper = settings.hop_s, settings.hop_s - SLACK_S
    time = np.arange(round((hop + taper) * rate_hz)) / rate_hz
    rising, left = ramp(time / taper), hop + taper - time
    shapes = np.tile(rising * ramp(left / taper), (count, 1))
    shapes[0] = rising * ramp(left / _END_TAPER_S)
    return shapes.astype(np.float32)

"""Removal of glitches and signals from a stack of periodograms, before they are averaged."""

import numpy as np
from scipy import ndimage, stats

from stream_rp.arrays import Array
from stream_rp.noise.smoothing import BINS_PER_INDEPENDENT

_OUTLIER_SIGMA = 3.5
_TRACK_BELOW_HZ = 200.0
_TRACK_BINS = 8
_TRACK_EXCESS = 3.7
"""Noise exceeds this, in the mean over `_TRACK_BINS`, about once in ten thousand times."""


def without_transients(power: Array, frequencies_hz: Array, f_lower_hz: float) -> Array:
    """Return the (segments, frequencies) periodograms that show steady noise alone."""
    by_bin = np.ascontiguousarray(power.T)
    by_bin.sort(axis=1)
    typical = by_bin[:, len(power) // 2] / np.float32(np.log(2))
    del by_bin
    power = power[_steady_segments(power, typical, np.floor(np.log2(frequencies_hz / f_lower_hz)))]
    low = np.searchsorted(frequencies_hz, _TRACK_BELOW_HZ)
    _fill_tracks(power[:, :low], typical[:low])
    return power


def _steady_segments(power: Array, typical: Array, octave: Array) -> Array:
    """Return which segments stand out in no octave."""
    excess = np.zeros(len(power))
    for number in range(int(octave[-1]) + 1):
        first, last = np.searchsorted(octave, [number, number + 1])
        level = np.log(np.mean(power[:, first:last] / typical[first:last], axis=1, dtype=float))
        level -= np.median(level)
        gaussian = np.sqrt(BINS_PER_INDEPENDENT / (last - first))
        scatter = max(gaussian, stats.median_abs_deviation(level, scale="normal"))
        excess = np.maximum(excess, np.abs(level) / scatter)
    # A transient that stands out in one segment also lies in its neighbours.
    excess = ndimage.maximum_filter1d(excess, 3)
    # At least half of the segments stay, however restless the noise is.
    return np.asarray(excess <= max(_OUTLIER_SIGMA, np.median(excess)))


def _fill_tracks(power: Array, typical: Array) -> None:
    """Replace the narrow track of a long inspiral by the mean of the other segments, in place."""
    level = np.maximum(typical, ndimage.median_filter(typical, 2 * _TRACK_BINS + 1, mode="nearest"))
    excess = ndimage.uniform_filter1d((power / level).clip(max=1e3), _TRACK_BINS, axis=1)
    track = ndimage.maximum_filter(excess > _TRACK_EXCESS, (5, _TRACK_BINS + 1))
    track[:, 2 * track.sum(axis=0) > len(power)] = False
    np.copyto(power, power.mean(axis=0, where=~track), where=track)

"""The heights of peaks in SNR series."""

import numpy as np

from stream_rp.coherent.extrinsic import power
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel


def peak_heights(snr: Array) -> Array:
    """Return the largest |z| in each row of (templates, times) series."""
    heights = np.empty(len(snr), np.float32)
    _fill_heights(snr, heights)
    return heights


@kernel
def _fill_heights(snr: Array, heights: Array) -> None:
    for row in range(len(snr)):
        # The bits of positive floats rise as they do, and a maximum of integers vectorizes.
        highest = np.int32(0)
        for t in range(snr.shape[1]):
            highest = max(highest, np.float32(power(snr[row, t])).view(np.int32))
        heights[row] = np.sqrt(np.int32(highest).view(np.float32))


def loudest_nearby(series: Array, times: Array, centres: Array, reach: int) -> Array:
    """Return the (p,) largest |z| within `reach` samples of each of p centres.

    `series` is (templates, samples). Each template is read `times[template]` after the centre.
    """
    loudest = np.empty(len(centres))
    _fill_loudest(series, times, centres, reach, np.zeros(series.shape[1], np.int32), loudest)
    return loudest


@kernel
def _fill_loudest(
    series: Array, times: Array, centres: Array, reach: int, powers: Array, loudest: Array
) -> None:
    for row in range(len(series)):
        first, end = max(-times[row], 0), len(powers) - max(times[row], 0)
        own, highest = series[row, first + times[row] :], powers[first:end]
        for t in range(len(highest)):
            highest[t] = max(highest[t], np.float32(power(own[t])).view(np.int32))
    for p in range(len(centres)):
        window = powers[centres[p] - reach :]
        bits = np.int32(0)
        for t in range(2 * reach + 1):
            bits = max(bits, window[t])
        loudest[p] = np.sqrt(np.int32(bits).view(np.float32))


def peak_powers(powers: Array) -> Array:
    """Return the (n,) maxima of (n, samples) values of |z|^2, between the samples.

    A peak is nearly Gaussian, so a parabola is laid through the logarithms at its three samples.
    """
    top = np.argmax(powers[:, 1:-1], axis=1)
    three = np.take_along_axis(powers, top[:, None] + np.arange(3), axis=1).astype(float)
    left, middle, right = np.log(np.maximum(three, np.finfo(float).tiny)).T
    curvature = 2 * middle - left - right
    # A series that rises to its end has no peak, and one that is cut off by zeros is no Gaussian.
    is_peak = (middle >= np.maximum(left, right)) & (curvature > 0) & (three.min(axis=1) > 0)
    rise = np.divide((right - left) ** 2, 8 * curvature, out=np.zeros(len(top)), where=is_peak)
    return np.asarray(three.max(axis=1) * np.exp(rise))

"""The coherent likelihood of each pixel of the sky, and how it divides among network amplitudes."""

from functools import cache
from typing import NamedTuple

import numpy as np

from stream_rp.coherent.extrinsic import NO_PRIORS, coherent_sum, orientation_blocks, power
from stream_rp.coherent.likelihood import likelihood_table
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel

LOG_AMPLITUDE_STEP = 0.1
LOG_AMPLITUDES = LOG_AMPLITUDE_STEP * np.arange(-35, 5)
"""The grid of ln(n), where the sigmas' squares add up to 1. It is a choice. The step is a third of
a distance's usual error. Sources below it hold under 1e-4 of the volume. n is at most 1, and the
grid goes on so that it can also serve for distances, which noise spreads beyond that."""
_BINS = 2048
"""n is rounded to so many even steps, to spare a logarithm. At the lowest n, one is 1.6% of it."""
_TIME_LOG_CUT = 8.0
"""A time is left out if sum_d |z_d|^2 / 2, which bounds x^2 / 2, is this far below the pixel's
highest. A Gaussian peak loses erfc(sqrt(8)) = 6e-5 of itself."""
_PIXEL_LOG_CUT = 30.0
"""A pixel gets only its best time if its highest bound is this far below the network's. It is a
choice: exp(-30) = 1e-13 is nothing, even against the finest pixel's 2e-8 of the sky."""


class PixelSums(NamedTuple):
    """What the data say of each of s pixels."""

    log_likelihoods: Array
    """(s,) ln of n^3 g(x), summed over times and averaged over orientations."""
    by_amplitude: Array
    """(s, amplitudes) the share of that sum at each of `LOG_AMPLITUDES`."""
    highest_powers: Array
    """(s,) the largest x^2."""


def sum_pixels(
    series: Array, times: Array, delays: Array, responses: Array, orientations: int
) -> PixelSums:
    """Sum the likelihood of s pixels in d detectors, over so many `orientations` and some times.

    Parameters
    ----------
    series : (d, samples) complex64
        One template's z. All start together.
    times : (t,)
        The samples at which the signal may reach the first detector.
    delays : (s, d)
        How many samples later each detector has it.
    responses : (s, d, 2) float32
        sigma F+ and sigma Fx, where the sigmas' squares add up to 1.
    """
    network_power = float(np.square(np.abs(series)).max(axis=1).sum())
    sums, by_amplitude, highest_powers = _sum_pixels(
        series,
        times,
        delays,
        responses,
        network_power - 2 * _PIXEL_LOG_CUT,
        NO_PRIORS,
        orientation_blocks(1, orientations),
        likelihood_table(),
        _amplitude_bins(),
    )
    return PixelSums(np.log(sums / orientations), by_amplitude, highest_powers)


@cache
def _amplitude_bins() -> Array:
    """Return the place in `LOG_AMPLITUDES` of each of `_BINS` even steps of n."""
    log_amplitudes = np.log((np.arange(_BINS) + 0.5) / _BINS)
    places = np.rint((log_amplitudes - LOG_AMPLITUDES[0]) / LOG_AMPLITUDE_STEP)
    return np.asarray(places.clip(0), np.uint32)


@kernel
def _sum_pixels(
    series: Array,
    times: Array,
    delays: Array,
    responses: Array,
    least_power: float,
    priors: Array,
    orientations: Array,
    table: Array,
    bins: Array,
) -> tuple[Array, Array, Array]:
    """Return each pixel's likelihood, its shares by network amplitude, and its largest x^2."""
    pixels, detectors = delays.shape
    sums = np.empty(pixels, np.float64)
    shares = np.empty((pixels, len(LOG_AMPLITUDES)), np.float32)
    highest_powers = np.empty(pixels, np.float64)
    bounds = np.empty(len(times), np.float32)
    snrs = np.empty((len(times), 1, detectors), np.complex64)
    by_amplitude = np.empty(len(LOG_AMPLITUDES), np.float64)
    for pixel in range(pixels):
        highest = np.float32(0)
        for t in range(len(times)):
            bound = np.float32(0)
            for d in range(detectors):
                snr = series[d, min(max(times[t] + delays[pixel, d], 0), series.shape[1] - 1)]
                snrs[t, 0, d] = snr
                bound += power(snr)
            bounds[t] = bound
            highest = max(highest, bound)

        lowest = highest if highest < least_power else highest - 2 * _TIME_LOG_CUT
        used = 0
        for t in range(len(times)):
            if bounds[t] >= lowest:
                for d in range(detectors):
                    snrs[used, 0, d] = snrs[t, 0, d]
                used += 1
        likelihoods, amplitudes, highest_powers[pixel] = coherent_sum(
            snrs[:used], responses[pixel : pixel + 1], priors, orientations, table
        )

        whole = 0.0
        for place in range(len(by_amplitude)):
            by_amplitude[place] = 0
        for k in range(likelihoods.shape[1]):
            step = min(int(amplitudes[0, k] * _BINS), _BINS - 1)
            by_amplitude[bins[step]] += likelihoods[0, k]
            whole += likelihoods[0, k]
        for place in range(len(by_amplitude)):
            shares[pixel, place] = by_amplitude[place] / whole
        sums[pixel] = whole
    return sums, shares, highest_powers

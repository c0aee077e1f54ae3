"""Smoothing of a PSD's continuum that leaves its lines as they were measured.

The scatter of a raw estimate makes the whitening filter ring, which costs SNR twice: as a wrong
weighting, and as template power that falls after the look-ahead.
"""

import numpy as np
from scipy import interpolate, ndimage, signal, special

from stream_rp.arrays import Array

_KNOT_RATIO = 1.12
_LINE_CHANCE = 2e-4
_SHOULDER_CHANCE = 0.05
_PASSES = 4
_FEATURE_BINS = (16, 4)
_FEATURE_SIGMA = 4.0
BINS_PER_INDEPENDENT = 1.94
"""Neighbouring bins of a Hann periodogram are correlated; this many count as one."""


def smooth_spectrum(frequencies_hz: Array, power: Array, averages: float) -> Array:
    """Return `power`, the mean of `averages` periodograms, with a spline for its continuum."""
    log_f, log_power = np.log(frequencies_hz), np.log(power + np.finfo(float).tiny)
    knots = np.linspace(log_f[0], log_f[-1], int((log_f[-1] - log_f[0]) / np.log(_KNOT_RATIO)) + 2)
    basis = interpolate.BSpline.design_matrix(log_f, np.pad(knots, 3, mode="edge"), 3)
    bending = np.diff(np.eye(basis.shape[1]), 2, axis=0)
    # The mean of a log lies below the log of the mean by this much.
    bias = np.log(averages) - special.digamma(averages)
    line, shoulder = np.log(
        special.gammainccinv(averages, [_LINE_CHANCE, _SHOULDER_CHANCE]) / averages
    )
    continuum = _running_median(frequencies_hz, log_power)
    for _ in range(_PASSES):
        excess = log_power - continuum
        lines = ndimage.binary_propagation(excess > line, mask=excess > shoulder)
        weighted = basis.T.multiply(np.where(lines, 1e-4, 1.0))
        normal = (weighted @ basis).toarray() + 0.05 * bending.T @ bending
        continuum = basis @ np.linalg.solve(normal, weighted @ log_power) + bias
    for width in _FEATURE_BINS:
        continuum += _features(log_power + bias - continuum, ~lines, width, averages)
    return np.asarray(np.exp(np.where(lines, np.maximum(log_power, continuum), continuum)))


def _features(residual: Array, usable: Array, width: int, averages: float) -> Array:
    """Return the steps, humps and dips that the spline is too stiff for, where they are certain."""
    window = signal.get_window("hann", 2 * width, fftbins=False)
    weight, squares, total = (
        ndimage.convolve1d(values, shape, mode="constant")
        for values, shape in (
            (usable * 1.0, window),
            (usable * 1.0, window**2),
            (residual * usable, window),
        )
    )
    score = np.abs(total) / np.sqrt(BINS_PER_INDEPENDENT / averages * squares + 1e-30)
    certain = ndimage.binary_propagation(score > _FEATURE_SIGMA, mask=score > 1)
    return np.asarray(np.where(certain, total / (weight + 1e-30), 0))


def _running_median(frequencies_hz: Array, values: Array) -> Array:
    """Return a first guess that lines do not pull up, from windows that widen with frequency."""
    narrow, wide = (ndimage.median_filter(values, bins, mode="nearest") for bins in (21, 129))
    return np.where(frequencies_hz < 150, narrow, wide)

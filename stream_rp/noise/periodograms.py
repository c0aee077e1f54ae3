"""From a stack of periodograms to a PSD, in four steps.

1. `without_transients` leaves out glitches and loud signals.
2. `notch_factors` fills a filter's notches, which have taken the signal out too.
3. `live_band` finds the band that the strain really covers. Data that were filtered, upsampled or
   simulated can have next to no power in part of it. That is no sensitivity, and whitening must
   not lift it.
4. `smooth_spectrum` smooths the continuum and leaves the lines as they were measured. The scatter
   of a raw estimate makes the whitening filter ring, which costs SNR twice: as a wrong weighting,
   and as template power that falls after the look-ahead.
"""

from functools import lru_cache

import numpy as np
from scipy import interpolate, ndimage, special

from stream_rp.core.arrays import Array, median

BINS_PER_INDEPENDENT = 1.94
"""Neighbouring bins of a Hann periodogram are correlated; this many count as one.

Their powers have the correlations (2/3)^2 and (1/6)^2, and 1 + 2 (4/9 + 1/36) is 1.94.
"""

_OUTLIER_SIGMA = 3.5
"""A segment is left out if an octave departs this far. Steady noise does so once in 2,000."""
_LOUDEST_STEADY = 50.0
"""Twice the factor by which a band may drift before its PSD is begun anew."""
_WIDE_OCTAVES = 3
"""What fills fewer octaves in most segments, as scattered light does, is best left in the PSD.
Whitening then keeps it from ringing the templates."""
_FEWEST_QUIET = 4
"""The quietest so many segments show the steady noise. Fewer would give no PSD."""
_TRACK_BELOW_HZ = 200.0
"""Above this, an inspiral sweeps too fast to leave a narrow track."""
_TRACK_BINS = 8
_TRACK_EXCESS = 3.7
"""Noise exceeds this, in the mean over `_TRACK_BINS`, about once in ten thousand times."""

_CLIFF = 30.0
"""No detector's noise falls by this factor so steeply towards either end of its band."""
_MIDDLE_HZ = 128.0
"""A cliff below this frequency is the band's lower end, and one above it the upper."""
_CLEARANCE_HZ = 1.0
_ROLLED_OFF = 0.5
"""Above a cliff, the filter still acts while the noise is this much lower than further up."""
_NOTCH_DEPTH = 10.0
_NOTCH_BINS = 3
"""A notch lies so far below the noise on both its sides, in at least so many bins."""
_SIDE_BINS = (21, 65)
"""The sides are medians of 5 Hz, which follow a steep slope, or of 16 Hz, for a wide notch."""
_WIDEST_NOTCH = 1.2
"""What spans a larger ratio of frequencies is a stop band, and ends the live band."""

_KNOT_RATIO = 1.12
"""The ratio of the frequencies of neighbouring knots: six to an octave."""
_STIFFNESS = 0.05
"""The penalty on bending, which carries the spline across stretches that are all lines."""
_LINE_WEIGHT = 1e-4
"""The weight of a line's bins in the fit of the continuum: next to none."""
_LINE_CHANCE = 2e-4
"""A bin is a line if the continuum alone would be that high with no more than this chance."""
_SHOULDER_CHANCE = 0.05
"""The same for the bins that adjoin a line."""
_PASSES = 4
"""How often lines and continuum are found in turn, at most."""
_FEATURE_BINS = (16, 4)
_FEATURE_SIGMA = 4.0
"""The widths at which features of the continuum are sought, and the significance that they need."""


def without_transients(power: Array, frequencies_hz: Array, f_lower_hz: float) -> Array:
    """Return the (segments, frequencies) periodograms that show steady noise alone."""
    octave = np.floor(np.log2(frequencies_hz / f_lower_hz))
    power = _without_loudest(power, octave)
    by_bin = np.ascontiguousarray(power.T)
    by_bin.sort(axis=1)
    # A periodogram of noise is exponentially distributed, with a median of log(2) times its mean.
    typical = by_bin[:, len(power) // 2] / np.float32(np.log(2))
    del by_bin
    power = power[_steady_segments(power, typical, octave)]
    low = np.searchsorted(frequencies_hz, _TRACK_BELOW_HZ)
    _fill_tracks(power[:, :low], typical[:low])
    return power


def _without_loudest(power: Array, octave: Array) -> Array:
    """Leave out the segments with a loud and wide transient, which may be too many for a median."""
    edges = np.searchsorted(octave, np.arange(octave[-1] + 1))
    levels = np.add.reduceat(power, edges, axis=1)
    quiet = np.sort(levels, axis=0)[min(_FEWEST_QUIET, len(levels)) - 1]
    loud = np.count_nonzero(levels > _LOUDEST_STEADY * quiet, axis=1) >= _WIDE_OCTAVES
    for left_out in ndimage.maximum_filter1d(loud, 3), loud:
        if np.count_nonzero(~left_out) >= _FEWEST_QUIET:
            return np.asarray(power[~left_out]) if left_out.any() else power
    return power


def _steady_segments(power: Array, typical: Array, octave: Array) -> Array:
    """Return which segments stand out in no octave."""
    edges = np.searchsorted(octave, np.arange(octave[-1] + 1))
    levels = np.log(np.add.reduceat(power / typical, edges, axis=1), dtype=float)
    departures = np.abs(levels - median(levels))
    gaussian = np.sqrt(BINS_PER_INDEPENDENT / np.diff(edges, append=len(octave)))
    scatter = np.maximum(gaussian, median(departures) / special.ndtri(0.75))
    excess = np.max(departures / scatter, axis=1)
    # A transient that stands out in one segment also lies in its neighbours.
    excess = ndimage.maximum_filter1d(excess, 3)
    # At least half of the segments stay, however restless the noise is.
    return np.asarray(excess <= max(_OUTLIER_SIGMA, np.median(excess)))


def _fill_tracks(power: Array, typical: Array) -> None:
    """Replace the narrow track of a long inspiral by the mean of the other segments, in place."""
    level = np.maximum(typical, ndimage.median_filter(typical, 2 * _TRACK_BINS + 1, mode="nearest"))
    excess = ndimage.uniform_filter1d((power / level).clip(max=1e3), _TRACK_BINS, axis=1)
    track = np.zeros(power.shape, bool)
    for segment, own_bin in np.argwhere(excess > _TRACK_EXCESS).tolist():
        bins = slice(max(own_bin - _TRACK_BINS // 2, 0), own_bin + _TRACK_BINS // 2 + 1)
        track[max(segment - 2, 0) : segment + 3, bins] = True
    # What is there for most of the time is a line.
    track[:, 2 * track.sum(axis=0) > len(power)] = False
    crossed = np.flatnonzero(track.any(axis=0))
    own, track = power[:, crossed], track[:, crossed]
    power[:, crossed] = np.where(track, own.mean(axis=0, where=~track), own)


def notch_factors(frequencies_hz: Array, power: Array) -> Array:
    """Return the factors that raise a raw spectrum's notches to the noise beside them.

    A filter that was meant for a line leaves less noise than any detector has. Templates would put
    their weight there, where no signal is left, and ring with whatever leaks in.
    """
    beside = np.maximum(*(_lower_side(power, bins) for bins in _SIDE_BINS))
    is_deep = ndimage.maximum_filter1d(power, _NOTCH_BINS) * _NOTCH_DEPTH < beside
    notches = _runs_with(is_deep, power < beside)
    for (bins,) in ndimage.find_objects(ndimage.label(notches)[0]):
        notches[bins] = frequencies_hz[bins][-1] < _WIDEST_NOTCH * frequencies_hz[bins][0]
    if not notches.any():
        return np.ones(len(power))
    log_power = np.log(power + np.finfo(float).tiny)
    bridged = np.interp(frequencies_hz, frequencies_hz[~notches], log_power[~notches])
    return np.asarray(np.exp(bridged - log_power))


def _lower_side(power: Array, bins: int) -> Array:
    """Return the lower of the medians of so many bins below each, and of so many above."""
    reach = bins // 2 + 1
    medians = np.pad(ndimage.median_filter(power, bins, mode="nearest"), reach, "edge")
    return np.asarray(np.minimum(medians[: -2 * reach], medians[2 * reach :]))


def live_band(frequencies_hz: Array, power: Array) -> slice:
    """Return the bins of a raw spectrum that lie between its cliffs, if it has any."""
    f = frequencies_hz
    level = ndimage.median_filter(power, 9, mode="nearest")
    # The wide median steps over clusters of lines, beside which anything looks like a cliff.
    wide_level = ndimage.median_filter(power, 65, mode="nearest")
    inward_hz = np.where(f < _MIDDLE_HZ, 1.5 * f, 0.8 * f)
    over_inward = level / (np.interp(inward_hz, f, wide_level) + np.finfo(float).tiny)
    sunk = over_inward < 1 / _CLIFF
    first, last = 0, len(f)
    if (low := f[sunk & (f < _MIDDLE_HZ)]).size:
        rolled_off = f[(f < 1.5 * low[-1]) & (over_inward < _ROLLED_OFF)]
        first = int(np.searchsorted(f, rolled_off[-1] + _CLEARANCE_HZ))
    if (high := f[sunk & (f >= _MIDDLE_HZ)]).size:
        last = int(np.searchsorted(f, 0.98 * high[0]))
    return slice(first, last)


def smooth_spectrum(frequencies_hz: Array, power: Array, averages: float) -> Array:
    """Return `power`, the mean of `averages` periodograms, with a spline for its continuum.

    The spline, with the basis B and the coefficients c, minimizes

        sum(w (log(power) - B c)^2) + stiffness |second differences of c|^2,

    where the weight w is 1 except at lines. In Gaussian noise, `power` over its expectation
    follows a gamma distribution of shape `averages`, which gives the thresholds for lines.
    """
    log_power = np.log(power + np.finfo(float).tiny)
    basis, plain = _spline_basis(frequencies_hz[0], frequencies_hz[-1], len(power))
    # The mean of a log lies below the log of the mean by this much.
    bias = np.log(averages) - special.digamma(averages)
    line, shoulder = np.log(
        special.gammainccinv(averages, [_LINE_CHANCE, _SHOULDER_CHANCE]) / averages
    )
    continuum = _running_median(frequencies_hz, log_power)
    lines = None
    for _ in range(_PASSES):
        excess = log_power - continuum
        before, lines = lines, _runs_with(excess > line, excess > shoulder)
        if before is not None and np.array_equal(before, lines):
            break
        at_lines = basis[lines]
        normal = plain - (1 - _LINE_WEIGHT) * at_lines.T @ at_lines
        weighted = np.where(lines, _LINE_WEIGHT, 1.0) * log_power
        continuum = basis @ np.linalg.solve(normal, weighted @ basis) + bias
    assert lines is not None
    for width in _FEATURE_BINS:
        continuum += _features(log_power + bias - continuum, ~lines, width, averages)
    return np.asarray(np.exp(np.where(lines, np.maximum(log_power, continuum), continuum)))


@lru_cache(maxsize=8)
def _spline_basis(first_hz: float, last_hz: float, count: int) -> tuple[Array, Array]:
    """Return B at evenly spaced frequencies, and the normal matrix of a fit with no line."""
    log_f = np.log(np.linspace(first_hz, last_hz, count))
    knot_count = int((log_f[-1] - log_f[0]) / np.log(_KNOT_RATIO)) + 2
    knots = np.linspace(log_f[0], log_f[-1], knot_count)
    basis = interpolate.BSpline.design_matrix(log_f, np.pad(knots, 3, mode="edge"), 3).toarray()
    bending = np.diff(np.eye(basis.shape[1]), 2, axis=0)
    return basis, basis.T @ basis + _STIFFNESS * bending.T @ bending


def _features(residual: Array, usable: Array, width: int, averages: float) -> Array:
    """Return the steps, humps and dips that the spline is too stiff for, where they are certain."""
    window = np.hanning(2 * width)

    def smoothed(values: Array, taps: Array) -> Array:
        return np.convolve(values, taps)[width : width + len(values)]

    weight, squares = smoothed(usable, window), smoothed(usable, window**2)
    total = smoothed(residual * usable, window)
    score = np.abs(total) / np.sqrt(BINS_PER_INDEPENDENT / averages * squares + 1e-30)
    certain = _runs_with(score > _FEATURE_SIGMA, score > 1)
    return np.asarray(np.where(certain, total / (weight + 1e-30), 0))


def _runs_with(seeds: Array, mask: Array) -> Array:
    """Return the runs of True in a mask that hold a seed. The seeds lie within the mask."""
    return np.asarray(ndimage.binary_propagation(seeds, mask=mask) if seeds.any() else seeds)


def _running_median(frequencies_hz: Array, values: Array) -> Array:
    """Return a first guess that lines do not pull up, from windows that widen with frequency."""
    low = np.searchsorted(frequencies_hz, 150)
    guess = ndimage.median_filter(values, 129, mode="nearest")
    guess[:low] = ndimage.median_filter(values[: low + 21], 21, mode="nearest")[:low]
    return np.asarray(guess)

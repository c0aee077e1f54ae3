"""One group's stride, from its output spectra to each template's loudest peak.

With y_j(t) the filter output of surrogate j, template i has the complex SNR

    z_i(t) = sum_j conj(Q_ij) y_j(t).

Working that out for every template and sample would be most of the search's cost. So the screen
estimates |z|^2 at a lower rate and rank, and only its loud samples get a closer look: a climb to
the nearest maximum of the exact z, and interpolation between the samples there.
"""

from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import aligned, inlined, kernel
from stream_rp.core.vectors import LANES, at_least, load, lowest_bit, multiply_add, splat, total
from stream_rp.factors.screening import BLOCK
from stream_rp.search.chisq import power_chisq, set_weights
from stream_rp.search.screen import (
    TIMES_AT_ONCE,
    float_basis,
    float_powers,
    integer_basis,
    integer_powers,
)
from stream_rp.search.transform import output_series
from stream_rp.search.triggers import PEAK

_PEAK_FIELDS = len(PEAK.names or ())
_MOST_LOOKS = 12
"""Bounds the work for a template that a glitch keeps loud throughout the stride."""
_STANDS_OUT = 4.0
"""In a hurry, a peak must be this many standard deviations of noise and ringing together."""
_LEAST_RINGING = 0.5
"""A group rings if its variance in the stride exceeds that of the noise by this fraction."""
_FEWEST_CELLS = 32.0
"""A stride with fewer independent samples has its ringing scaled down in proportion.

With these three, a signal of SNR x alone cannot raise the threshold past sqrt(16 + x^2 / 4).
"""
_TINY = 1e-30
"""Keeps the curvature of a parabola through three equal values from being zero."""


class Scan(NamedTuple):
    """How one group is scanned. Heights are in units of the noise's standard deviation."""

    first: int
    last: int
    """The samples of the transform between which peaks are sought."""
    step: int
    rank: int
    """The screen uses every `step`-th sample of the first `rank` surrogates."""
    integers: bool
    """Whether it works in 16-bit integers."""
    threshold: float
    slope: float
    margin: float
    """A peak of height h is taken to leave ``slope * h - margin`` or more in the screen."""
    slack: float
    """How much higher than its parabola a peak is taken to be at most."""
    cells: float
    """The independent samples in the stride: its length times the templates' bandwidth."""


@kernel
def scan_group(
    outputs: Array,
    transform: tuple[Array, Array],
    q: Array,
    screen: tuple[Array, Array],
    interpolator: Array,
    bands: tuple[Array, Array],
    plan: Scan,
    mean_weights: Array,
    sigma: float,
    hurried: bool,
) -> tuple[Array, float, bool]:
    """Return the peaks that reach the threshold, the mean SNR squared, and if ringing was skipped.

    Each peak is a row of floats in the order of `PEAK`. `screen` is the screen's weights and
    scales, `bands` the chi-squared's edges and shares, and `sigma` the noise's standard deviation.
    When `hurried`, a group that rings throughout the stride gives only peaks that stand out of it.
    """
    roots, _ = transform
    screen_weights, screen_scales = screen
    band_edges, band_shares = bands

    # The screen looks at `count` samples. The series has `edge` more at each end, to climb into.
    step = plan.step
    count = _divide_up(_divide_up(plan.last - plan.first, step) + 1, TIMES_AT_ONCE) * TIMES_AT_ONCE
    edge = interpolator.shape[1] // 2 + step + 1
    origin = plan.last - (count - 1) * step - edge
    series = output_series(outputs, transform, origin, (count - 1) * step + 2 * edge + 1)
    first_screened = (plan.first - origin - edge) // step

    mean_power = _mean_power(series[plan.first - origin : plan.last - origin], mean_weights)
    threshold = plan.threshold * sigma
    ringing = (mean_power / (2 * sigma**2) - 1) * min(1.0, plan.cells / _FEWEST_CELLS)
    raised = _STANDS_OUT * sigma * np.sqrt(1 + max(ringing, 0.0))
    is_raised = hurried and ringing > _LEAST_RINGING and raised > threshold
    if is_raised:
        threshold = raised

    # The basis that is not needed is left empty. `unit` is the SNR of a 1 in the screen.
    floats = float_basis(series, edge, 0 if plan.integers else count, step, plan.rank)
    pairs, unit = integer_basis(series, edge, count if plan.integers else 0, step, screen_scales)
    if not plan.integers:
        unit = 1.0

    power = aligned(count * BLOCK).reshape(count, BLOCK)
    largest = aligned(BLOCK)
    levels = aligned(BLOCK)
    looks = np.empty((BLOCK, _MOST_LOOKS), np.int64)
    counts = np.empty(BLOCK, np.int64)
    weights = np.zeros((2, series.shape[1]), np.float32)
    values = np.empty(len(interpolator), np.complex64)
    peaks = np.empty((len(q), _PEAK_FIELDS))
    found = 0
    for start in range(0, len(q), BLOCK):
        if plan.integers:
            integer_powers(screen_weights[start // BLOCK], pairs, power, largest)
        else:
            float_powers(q[start : start + BLOCK], floats, power, largest)
        for i in range(BLOCK):
            # Only a template's loudest peak is wanted, so a loud sample raises its level.
            height = max(threshold, np.sqrt(largest[i]) * unit)
            level = max(plan.slope * height - plan.margin * sigma, 1e-3 * height)
            levels[i] = (level / unit) ** 2
        _find_looks(power, first_screened, levels, looks, counts)

        for i in range(min(BLOCK, len(q) - start)):
            if counts[i] == 0:
                continue
            row = start + i
            set_weights(weights, q[row])
            snr, position = _loudest_peak(
                weights, series, interpolator, values, looks[i, : counts[i]], edge, plan, threshold
            )
            if position >= 0:
                turns = (origin + position) / len(roots)
                chisq, used = power_chisq(
                    weights, outputs, turns, snr, band_edges[row], band_shares[row]
                )
                peaks[found] = (float(row), turns, snr.real, snr.imag, chisq, float(used))
                found += 1
    return peaks[:found], mean_power, is_raised


@kernel
def _find_looks(power: Array, first: int, levels: Array, looks: Array, counts: Array) -> None:
    """List, for each template of a block, its loudest samples that reach its level.

    `power` is (times, BLOCK), and is read from the time `first` on. Template i gets ``counts[i]``
    times in ``looks[i]``.
    """
    for i in range(BLOCK):
        counts[i] = 0
    for t in range(first, len(power)):
        bits = 0
        for vector in range(BLOCK // LANES):
            lane = vector * LANES
            bits |= at_least(load(power, t * BLOCK + lane), load(levels, lane)) << lane
        while bits:
            i = lowest_bit(bits)
            bits &= bits - 1  # Clears that bit.
            if counts[i] < _MOST_LOOKS:
                looks[i, counts[i]] = t
                counts[i] += 1
                continue
            # The list is full, so the sample can only take the place of a weaker one.
            weakest = 0
            for look in range(1, _MOST_LOOKS):
                if power[looks[i, look], i] < power[looks[i, weakest], i]:
                    weakest = look
            levels[i] = power[looks[i, weakest], i]
            if power[t, i] > levels[i]:
                looks[i, weakest] = t


@kernel
def _loudest_peak(
    weights: Array,
    series: Array,
    interpolator: Array,
    values: Array,
    looks: Array,
    edge: int,
    plan: Scan,
    threshold: float,
) -> tuple[complex, float]:
    """Return the SNR and the sample of the loudest peak near `looks`. The sample is -1 if none."""
    height = threshold
    snr = 0j
    position = -1.0
    previous = -1
    for look in range(len(looks)):
        at, power = _climb(weights, series, edge + looks[look] * plan.step, plan.step // 2 + 1)
        if at != previous and np.sqrt(power) + plan.slack * height >= height:
            top, offset = _interpolate(weights, series, at, interpolator, values)
            if _squared(top) >= height**2:
                height = np.sqrt(_squared(top))
                snr = top
                position = at + offset
        previous = at
    return snr, position


@inlined
def _climb(weights: Array, series: Array, at: int, reach: int) -> tuple[int, float]:
    """Go uphill for at most `reach` samples. Return where, and the power that a parabola gives."""
    behind = _squared(_rebuild(weights, series, at - 1))
    here = _squared(_rebuild(weights, series, at))
    ahead = _squared(_rebuild(weights, series, at + 1))
    direction = 1
    if behind > ahead:
        behind, ahead = ahead, behind
        direction = -1
    # With `and` or `break` the loop would have two exits, and numba would count references.
    while (ahead > here) & (reach > 0):
        reach -= 1
        at += direction
        behind = here
        here = ahead
        ahead = _squared(_rebuild(weights, series, at + direction))
    if ahead > here:
        return at, ahead
    return at, here + (ahead - behind) ** 2 / max(8 * (2 * here - behind - ahead), _TINY)


@inlined
def _interpolate(
    weights: Array, series: Array, at: int, interpolator: Array, values: Array
) -> tuple[complex, float]:
    """Return the largest SNR within half a sample of `at`, and its offset in samples.

    `values` is room for the SNR at each of the interpolator's offsets.
    """
    count, taps = interpolator.shape
    for k in range(count):
        values[k] = 0
    for j in range(taps):
        sample = np.complex64(_rebuild(weights, series, at + j - taps // 2))
        for k in range(count):
            values[k] += interpolator[k, j] * sample
    # The first and the last value lie just beyond half a sample, and serve only as neighbours.
    top = 1
    for k in range(2, count - 1):
        if _squared(values[k]) > _squared(values[top]):
            top = k
    spacing = 1 / (count - 3)
    offset = (top - count // 2) * spacing

    early = complex(values[top - 1])
    middle = complex(values[top])
    late = complex(values[top + 1])
    left = _squared(early)
    centre = _squared(middle)
    right = _squared(late)
    if centre < max(left, right):
        return middle, offset
    # A parabola through the three powers has its vertex at x. One through the values gives z there.
    x = 0.5 * (right - left) / max(2 * centre - left - right, _TINY)
    peak = middle + 0.5 * x * (late - early + x * (late - 2 * middle + early))
    return peak, offset + x * spacing


@kernel
def _mean_power(series: Array, weights: Array) -> float:
    """Return the mean over time of the weighted sum of the squared columns."""
    squares = np.zeros(series.shape[1], np.float32)
    for t in range(len(series)):
        for j in range(len(squares)):
            squares[j] += series[t, j] ** 2
    weighted = 0.0
    for j in range(len(weights)):
        weighted += squares[j] * weights[j]
    return weighted / len(series)


@inlined
def _rebuild(weights: Array, series: Array, at: int) -> complex:
    """Return z at one sample, for the template whose `weights` were set."""
    width = series.shape[1]
    real = imag = splat(np.float32(0))
    for column in range(0, width, LANES):
        values = load(series, at * width + column)
        real = multiply_add(values, load(weights, column), real)
        imag = multiply_add(values, load(weights, width + column), imag)
    return complex(total(real), total(imag))


@inlined
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _divide_up(count: int, size: int) -> int:
    return (count + size - 1) // size

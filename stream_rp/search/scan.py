"""One group's stride, from its output spectra to each template's loudest peak."""

from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import aligned, inlined, kernel, lean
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


@inlined
def _rebuild(weights: Array, series: Array, at: int) -> complex:
    width = series.shape[1]
    real = imag = splat(np.float32(0))
    for column in range(0, width, LANES):
        values = load(series, at * width + column)
        real = multiply_add(values, load(weights, column), real)
        imag = multiply_add(values, load(weights, width + column), imag)
    return complex(total(real), total(imag))


@inlined
def squared(value: complex) -> float:
    """Return the squared modulus."""
    return value.real * value.real + value.imag * value.imag


@lean
def climb(weights: Array, series: Array, at: int, reach: int) -> tuple[int, float]:
    """Go uphill for at most `reach` samples. Return where, and the power that a parabola gives."""
    left = squared(_rebuild(weights, series, at - 1))
    centre = squared(_rebuild(weights, series, at))
    right, direction = squared(_rebuild(weights, series, at + 1)), 1
    if left > right:
        left, right, direction = right, left, -1
    for _ in range(reach):
        if right <= centre:
            break
        at += direction
        left, centre, right = centre, right, squared(_rebuild(weights, series, at + direction))
    if right > centre:
        return at, right
    return at, centre + (right - left) ** 2 / max(8 * (2 * centre - left - right), 1e-30)


@kernel
def interpolate(
    weights: Array, series: Array, at: int, interpolator: Array
) -> tuple[complex, float]:
    """Return the largest SNR within half a sample of `at`, and its offset in samples."""
    count, taps = interpolator.shape
    values = np.zeros(count, np.complex64)
    for j in range(taps):
        sample = np.complex64(_rebuild(weights, series, at + j - taps // 2))
        for k in range(count):
            values[k] += interpolator[k, j] * sample
    top = 1
    for k in range(2, count - 1):
        if squared(values[k]) > squared(values[top]):
            top = k
    spacing = 1 / (count - 3)
    offset = (top - count // 2) * spacing
    early, middle, late = complex(values[top - 1]), complex(values[top]), complex(values[top + 1])
    left, centre, right = squared(early), squared(middle), squared(late)
    if centre < max(left, right):
        return middle, offset
    x = 0.5 * (right - left) / max(2 * centre - left - right, 1e-30)
    peak = middle + 0.5 * x * (late - early + x * (late - 2 * middle + early))
    return peak, offset + x * spacing


PEAK_FIELDS = 6
"""A peak is a row: its template's row in the group, turns, real, imaginary, chi-squared, bands."""
_MOST_LOOKS = 12
"""Bounds the work for a template that a glitch keeps loud throughout the stride."""
_STANDS_OUT, _LEAST_RINGING, _FEWEST_CELLS = 4.0, 0.5, 32.0
"""With these, a signal of SNR x alone cannot raise the threshold past sqrt(16 + x^2 / 4)."""


class Scan(NamedTuple):
    """How one group is scanned. Heights are in units of the noise's standard deviation."""

    first: int
    last: int
    """The samples of the transform between which peaks are sought."""
    step: int
    rank: int
    integers: bool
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

    When `hurried`, a group that rings throughout the stride gives only peaks that stand out of it.
    """
    step, edge = plan.step, interpolator.shape[1] // 2 + plan.step + 1
    count = -(-((plan.last - plan.first + step - 1) // step + 1) // TIMES_AT_ONCE) * TIMES_AT_ONCE
    origin = plan.last - (count - 1) * step - edge
    series = output_series(outputs, transform, origin, (count - 1) * step + 2 * edge + 1)
    floats = float_basis(series, edge, 0 if plan.integers else count, step, plan.rank)
    pairs, unit = integer_basis(series, edge, count if plan.integers else 0, step, screen[1])
    unit = unit if plan.integers else 1.0
    power, largest = aligned(count * BLOCK).reshape(count, BLOCK), aligned(BLOCK)
    levels = aligned(BLOCK)
    looks = np.empty((BLOCK, _MOST_LOOKS), np.int64)
    counts = np.empty(BLOCK, np.int64)
    weights = np.zeros((2, series.shape[1]), np.float32)
    peaks = np.empty((len(q), PEAK_FIELDS))
    found = 0
    mean_power = _mean_power(series[plan.first - origin : plan.last - origin], mean_weights)
    threshold, skipped = plan.threshold * sigma, (plan.first - origin - edge) // step
    ringing = (mean_power / (2 * sigma**2) - 1) * min(1.0, plan.cells / _FEWEST_CELLS)
    raised = _STANDS_OUT * sigma * np.sqrt(1 + max(ringing, 0.0))
    is_raised = hurried and ringing > _LEAST_RINGING and raised > threshold
    threshold = raised if is_raised else threshold
    for start in range(0, len(q), BLOCK):
        if plan.integers:
            integer_powers(screen[0][start // BLOCK], pairs, power, largest)
        else:
            float_powers(q[start : start + BLOCK], floats, power, largest)
        for i in range(BLOCK):
            height = max(threshold, np.sqrt(largest[i]) * unit)
            levels[i] = (max(plan.slope * height - plan.margin * sigma, 1e-3 * height) / unit) ** 2
        _find_looks(power, skipped, levels, looks, counts)
        for i in range(min(BLOCK, len(q) - start)):
            if counts[i] == 0:
                continue
            set_weights(weights, q[start + i])
            best, position, snr, done = threshold, -1.0, 0j, -1
            for look in range(counts[i]):
                at, guess = climb(weights, series, edge + looks[i, look] * step, step // 2 + 1)
                if at != done and np.sqrt(guess) + plan.slack * best >= best:
                    top, offset = interpolate(weights, series, at, interpolator)
                    if squared(top) >= best**2:
                        best, position, snr = np.sqrt(squared(top)), at + offset, top
                done = at
            if position >= 0:
                turns, row = (origin + position) / len(transform[0]), start + i
                chisq, used = power_chisq(
                    weights, outputs, turns, snr, bands[0][row], bands[1][row]
                )
                peak = peaks[found]
                peak[0], peak[1], peak[2], peak[3] = row, turns, snr.real, snr.imag
                peak[4], peak[5] = chisq, used
                found += 1
    return peaks[:found], mean_power, is_raised


@lean
def _find_looks(power: Array, first: int, levels: Array, looks: Array, counts: Array) -> None:
    """List, for each template of a block, its loudest samples that reach its level."""
    for i in range(BLOCK):
        counts[i] = 0
    for t in range(first, len(power)):
        bits = 0
        for vector in range(BLOCK // LANES):
            lane = vector * LANES
            bits |= at_least(load(power, t * BLOCK + lane), load(levels, lane)) << lane
        while bits:
            i = lowest_bit(bits)
            bits &= bits - 1
            if counts[i] < _MOST_LOOKS:
                looks[i, counts[i]] = t
                counts[i] += 1
                continue
            weakest = 0
            for look in range(1, _MOST_LOOKS):
                if power[looks[i, look], i] < power[looks[i, weakest], i]:
                    weakest = look
            levels[i] = power[looks[i, weakest], i]
            if power[t, i] > levels[i]:
                looks[i, weakest] = t


@kernel
def _mean_power(series: Array, weights: Array) -> float:
    squares = np.zeros(series.shape[1], np.float32)
    for t in range(len(series)):
        for j in range(len(squares)):
            squares[j] += series[t, j] ** 2
    total = 0.0
    for j in range(len(weights)):
        total += squares[j] * weights[j]
    return total / len(series)

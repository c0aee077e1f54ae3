"""Rebuilding every template's SNR from the surrogates' outputs, and finding its loudest peak.

The matrix product takes only every few samples, so a peak can dip between two. The few samples
that might lie beside a trigger get a closer look: at the full rate, and then between samples.
"""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.compiled import kernel

_ROWS = 32
"""Templates rebuilt in one product, few enough for its result to stay in cache."""
_MOST_LOOKS = 12
"""Bounds the work for a template that a glitch keeps loud throughout the stride."""
_SCATTER = 1.25
"""Noise moves the sample beside a peak. A margin of this times sqrt(1 - dip^2) allows for it."""


@kernel
def scan(
    q: Array,
    series: Array,
    times: Array,
    step: int,
    dips: tuple[float, float],
    interpolator: Array,
    threshold: float,
    sigma: float,
) -> tuple[Array, Array, Array, float]:
    """Scan the (samples, r) `series` at `times`, which are `step` samples apart.

    `dips` are the step's and the sample's, and `sigma` is the noise's standard deviation. Returns
    the rows of `q` whose loudest peak reaches `threshold`, the fractional samples and complex
    values of those peaks, and the mean power.
    """
    count, weights, outputs = len(times), q.view(np.float32), series.view(np.float32)
    basis = _real_basis(series, times)
    rebuilt = np.empty((_ROWS, 2 * count), np.float32)
    power, looks = np.empty(count, np.float32), np.empty(count, np.int64)
    flags = np.zeros(-(-count // 8) * 8, np.uint8)
    turned, near = (
        np.empty(weights.shape[1], np.float32),
        np.empty(interpolator.shape[1], np.complex64),
    )
    values = np.empty(len(interpolator), np.complex128)
    rows, positions = np.empty(len(q), np.int64), np.empty(len(q))
    snr = np.empty(len(q), np.complex128)
    found, total = 0, 0.0
    for start in range(0, len(q), _ROWS):
        size = min(_ROWS, len(q) - start)
        np.dot(weights[start : start + size], basis, rebuilt[:size])
        for i in range(size):
            row_total, largest = _power(rebuilt[i, :count], rebuilt[i, count:], power)
            total += row_total
            height = max(threshold, np.sqrt(largest))
            level = _least_power(height, dips[0], sigma)
            if largest < level:
                continue
            row = weights[start + i]
            for j in range(0, len(row), 2):
                turned[j], turned[j + 1] = -row[j + 1], row[j]
            best, position = threshold**2, -1.0
            sample_level = _least_power(height, dips[1], sigma)
            for t in looks[: _loudest(power, level, flags, looks)]:
                for at in range(times[t] - step // 2, times[t] + step // 2 + 1):
                    known = at == times[t]
                    here = power[t] if known else _squared(_rebuild(row, turned, outputs, at))
                    if here >= sample_level:
                        for k in range(len(near)):
                            near[k] = _rebuild(row, turned, outputs, at + k - len(near) // 2)
                        top, offset = _interpolate(near, interpolator, values)
                        if _squared(top) >= best:
                            best, position, snr[found] = _squared(top), at + offset, top
            if position >= 0:
                rows[found], positions[found] = start + i, position
                found += 1
    return rows[:found], positions[:found], snr[:found], total / (len(q) * count)


@kernel
def _least_power(height: float, dip: float, sigma: float) -> float:
    """Return the power that the nearest sample to a peak of `height` is taken to have at least."""
    return float(max(dip * height - _SCATTER * sigma * np.sqrt(1 - dip * dip), 0.0) ** 2)


@kernel
def _real_basis(series: Array, times: Array) -> Array:
    """Write the complex product as a real one, whose result has real parts before imaginary."""
    rank, count = series.shape[1], len(times)
    basis = np.empty((2 * rank, 2 * count), np.float32)
    for j in range(rank):
        even, odd = basis[2 * j], basis[2 * j + 1]
        for t in range(count):
            value = series[times[t], j]
            even[t], even[count + t] = value.real, value.imag
            odd[t], odd[count + t] = value.imag, -value.real
    return basis


@kernel
def _power(real: Array, imag: Array, power: Array) -> tuple[float, float]:
    """Fill `power`, and return its sum and its largest value."""
    total = np.float32(0)
    for t in range(len(power)):
        power[t] = real[t] * real[t] + imag[t] * imag[t]
        total += power[t]
    # Non-negative floats sort as their bits do, and a maximum of integers vectorizes.
    bits = power.view(np.int32)
    largest = np.int32(0)
    for t in range(len(bits)):
        largest = max(largest, bits[t])
    return float(total), float(np.int32(largest).view(np.float32))


@kernel
def _loudest(power: Array, level: float, flags: Array, looks: Array) -> int:
    """Put the samples at or above `level` into `looks`, and return how many to look at."""
    single = np.float32(level)
    for t in range(len(power)):
        flags[t] = power[t] >= single
    count = 0
    for word, any_set in enumerate(flags.view(np.uint64)):
        if any_set:
            for t in range(8 * word, 8 * word + 8):
                if flags[t]:
                    looks[count] = t
                    count += 1
    if count > _MOST_LOOKS:
        for place in range(_MOST_LOOKS):
            top = place
            for other in range(place + 1, count):
                if power[looks[other]] > power[looks[top]]:
                    top = other
            looks[place], looks[top] = looks[top], looks[place]
    return min(count, _MOST_LOOKS)


@kernel
def _rebuild(row: Array, turned: Array, outputs: Array, at: int) -> complex:
    real = imag = np.float32(0)
    for j in range(len(row)):
        real += row[j] * outputs[at, j]
        imag += turned[j] * outputs[at, j]
    return complex(float(real), float(imag))


@kernel
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _interpolate(near: Array, interpolator: Array, values: Array) -> tuple[complex, float]:
    """Return the largest value around the middle of `near`, and its offset in samples."""
    top = 1
    for k in range(len(values)):
        value = np.complex64(0)
        for j in range(len(near)):
            value += interpolator[k, j] * near[j]
        values[k] = value
        if 1 < k < len(values) - 1 and _squared(values[k]) > _squared(values[top]):
            top = k
    spacing = 1 / (len(values) - 3)
    offset = (top - len(values) // 2) * spacing
    early, middle, late = values[top - 1], values[top], values[top + 1]
    left, centre, right = _squared(early), _squared(middle), _squared(late)
    if centre < max(left, right):
        return middle, offset
    x = 0.5 * (right - left) / max(2 * centre - left - right, 1e-30)
    peak = middle + 0.5 * x * (late - early + x * (late - 2 * middle + early))
    return peak, offset + x * spacing

"""The groups' stride, from the sliding buffer to each template's loudest peak in each second.

Rebuilding the SNR of every template at every sample would be most of the search's cost. So:

1. The surrogates' outputs are transformed to the time domain.
2. Where their energy is high, the screen rebuilds all templates.
3. Where one is loud, its peak is found between the samples.

The first tier does that in a narrow band and at a low rate, and only says whether there is a peak.
If so, the second tier does it in the whole band, and gives each peak a chi-squared.
"""

from typing import Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import helper, kernel
from stream_rp.core.transform import transform
from stream_rp.core.vectors import LANES, Pointer, advanced, pointer
from stream_rp.factors.model import CHISQ_BANDS
from stream_rp.factors.sampling import TAPS
from stream_rp.search.chisq import power_chisq
from stream_rp.search.peaks import climb, loudest_peak, set_weights, squared
from stream_rp.search.products import multiply_cells
from stream_rp.search.scan_tables import MOST_SAMPLES, TIME_BINS
from stream_rp.search.screen import gather_samples, loud_templates, measure_energies

_LOUD_SNR = 7.5
"""A sample this loud is no Gaussian noise's, which gives a million templates one in a day."""
_LEAST_RINGING = 0.5
"""A group rings if its variance in a second exceeds that of the noise by this fraction."""
_FEWEST_CELLS = 32.0
"""A stride with fewer independent samples has its ringing scaled down in proportion."""
_FAINTEST_ENERGY = 1e-12
"""No level is lower, so that the zeros of a gap are never looked at."""


@kernel
def scan_groups(
    groups: Array,
    tiers: Array,
    strides: Array,
    numbers: Array,
    seconds: int,
    buffer: tuple[Array, Array],
    rooms: Array,
    peaks: Array,
) -> tuple[int, int]:
    """Scan groups for as long as their peaks are sure to fit. Return how many of each there are.

    Parameters
    ----------
    groups, tiers, strides
        Each group's `GROUP`, its two of `TIER`, and its `STRIDE`.
    numbers
        The groups to scan.
    seconds
        A stride is scanned in this many parts, a second apart. It is 1 for any shorter stride.
    buffer
        The sliding buffer's spectra, and each window's offset in them.
    rooms, peaks
        One `ROOM`, and rows of `PEAK` to fill.
    """
    room = rooms[0]
    spectra = pointer(buffer[0], np.complex64), pointer(buffer[1], np.int64)
    series = pointer(room.series, np.float32)
    found = 0
    for done in range(len(numbers)):
        number = numbers[done]
        group, stride = groups[number], strides[number]
        if found + seconds * group.templates > len(peaks):
            return done, found
        width = (2 * group.rank + LANES - 1) // LANES * LANES
        first_tier = 0 if tiers[number, 0].bins else 1
        stride.is_scanned = first_tier == 1
        for level in range(first_tier, 2):
            tier = tiers[number, level]
            origin = _filter(group, tier, seconds, spectra, room)
            for second in range(seconds):
                shift = second * tier.rate_hz
                own = advanced(series, shift * width)
                loud, mean_power, highest = _screen(group, tier, stride, own, width, room)
                if level == first_tier:
                    stride.mean_power += mean_power / seconds
                if level == 1 and loud > group.most and _is_rung(tier, stride, mean_power, highest):
                    loud = _keep_loudest(group, tier, stride, own, width, loud, room)

                weights = pointer(room.weights, np.float32)
                for place in range(loud):
                    row = pointer(room.rows, np.int32)[place]
                    set_weights(group, row, width, weights)
                    snr, position = loudest_peak(
                        (weights, own, width),
                        advanced(pointer(room.starts, np.int32), place * (1 + MOST_SAMPLES)),
                        tier,
                        tier.peak_level * stride.sigma,
                        pointer(room.values, np.float32),
                    )
                    if position < 0:
                        continue
                    if level == 0:
                        stride.is_scanned = True
                        break
                    is_of_next_second = (
                        position >= tier.last - tier.first + _edge(tier) - tier.overlap
                    )
                    if second == seconds - 1 or not is_of_next_second:
                        turns = (origin + shift + position) / tier.samples
                        _measure(group, tier, stride, row, turns, snr, width, room, peaks[found])
                        peaks[found].group = number
                        found += 1
            if not stride.is_scanned:
                break
    return len(numbers), found


@helper
def _edge(tier: Any) -> int:
    """Return how many samples a series has before `first` and after `last`, to climb into."""
    return int(TAPS // 2 + 2 * tier.step + 1)


@helper
def _filter(
    group: Any, tier: Any, seconds: int, spectra: tuple[Pointer, Pointer], room: Any
) -> int:
    """Fill the room's `outputs` and `series`. Return the sample at which the series begins."""
    cells = (
        pointer(group.coefficients, np.int8),
        pointer(group.cell_units, np.float32),
        pointer(group.lags, np.int32),
        pointer(group.bin_starts, np.int32),
    )
    outputs = pointer(room.outputs, np.float32)
    multiply_cells(cells, group.rank, spectra, (outputs, tier.bins))

    origin = tier.first - _edge(tier) - (seconds - 1) * tier.rate_hz
    length = tier.last + _edge(tier) + 1 - origin
    transform(
        (outputs, (2 * group.rank + LANES - 1) // LANES, tier.bins),
        (pointer(tier.roots, np.complex64), pointer(tier.places, np.int32), tier.samples),
        pointer(room.transform, np.float32),
        (pointer(room.series, np.float32), origin % tier.samples, length),
    )
    return int(origin)


@helper
def _screen(
    group: Any, tier: Any, stride: Any, series: Pointer, width: int, room: Any
) -> tuple[int, float, float]:
    """Screen one second. Return how many templates are loud, and the mean and highest |z|^2."""
    steps = (tier.last - tier.first + tier.step - 1) // tier.step
    times = _edge(tier) + tier.last - tier.first - steps * tier.step, tier.step, steps + 1
    mean_energy, mean_power = measure_energies(group, series, width, times, room)

    # Noise adds to a peak's energy, but only the noise that is there can be counted on.
    lacking = max(tier.noise_energy * stride.steady_variance - mean_energy, 0.0)
    credit = max(tier.credit * stride.steady_variance - lacking, 0.0)
    # At a level of zero, the lanes that hold no sample would pass too.
    level = max(tier.sample_level * stride.sigma, np.sqrt(_FAINTEST_ENERGY))
    least_energy = level * level + credit
    blocks = gather_samples(group, series, width, times, least_energy, room)

    height = tier.peak_level * stride.sigma
    loud, highest = loud_templates(group, blocks, level, tier.slope, height, room)
    return loud, mean_power / tier.mean_share, highest


@helper
def _is_rung(tier: Any, stride: Any, mean_power: float, highest: float) -> bool:
    """Tell whether a second holds a glitch, its ringing or a loud signal."""
    variance = stride.sigma * stride.sigma
    ringing = (mean_power / (2 * variance) - 1) * min(1.0, tier.cells / _FEWEST_CELLS)
    return bool(ringing > _LEAST_RINGING or highest > _LOUD_SNR**2 * variance)


@helper
def _keep_loudest(
    group: Any, tier: Any, stride: Any, series: Pointer, width: int, loud: int, room: Any
) -> int:
    """Keep the `most` loudest of the room's `rows` in each time bin. Return their number."""
    rows = pointer(room.rows, np.int32)
    starts = pointer(room.starts, np.int32)
    weights = pointer(room.weights, np.float32)
    estimates = pointer(room.best, np.float32)
    best = advanced(estimates, loud)
    for k in range(TIME_BINS * group.most):
        best[k] = 0
    for place in range(loud):
        set_weights(group, rows[place], width, weights)
        start = starts[place * (1 + MOST_SAMPLES) + 1]
        estimates[place] = climb((weights, series, width), start, tier.step // 2 + 1)[1]
        # Each bin's highest estimates stand in rising order.
        own = advanced(best, start * TIME_BINS // tier.rate_hz % TIME_BINS * group.most)
        k = 0
        while k < group.most and own[k] < estimates[place]:
            own[max(k - 1, 0)] = own[k]
            own[k] = estimates[place]
            k += 1

    kept = 0
    for place in range(loud):
        start = starts[place * (1 + MOST_SAMPLES) + 1]
        if estimates[place] >= best[start * TIME_BINS // tier.rate_hz % TIME_BINS * group.most]:
            rows[kept] = rows[place]
            for k in range(1 + MOST_SAMPLES):
                starts[kept * (1 + MOST_SAMPLES) + k] = starts[place * (1 + MOST_SAMPLES) + k]
            kept += 1
    stride.is_capped |= kept < loud
    return kept


@helper
def _measure(
    group: Any,
    tier: Any,
    stride: Any,
    row: int,
    turns: float,
    snr: complex,
    width: int,
    room: Any,
    peak: Any,
) -> None:
    """Fill a `PEAK`, for the template whose weights are in the room."""
    bands = (
        advanced(pointer(group.band_edges, np.uint16), row * CHISQ_BANDS),
        advanced(pointer(group.band_power, np.float32), row * CHISQ_BANDS),
        pointer(stride.whole_bands, np.float32),
    )
    outputs = pointer(room.outputs, np.float32), width // LANES, tier.bins
    weights, phases = pointer(room.weights, np.float32), pointer(room.phases, np.float32)
    peak.chisq, peak.bands = power_chisq(weights, outputs, turns, snr, bands, phases)
    peak.row = row
    peak.turns = turns
    peak.real = snr.real
    peak.imag = snr.imag
    stride.peak_power = max(stride.peak_power, squared(snr))

"""From surrogates on the coarse grid to their values in time-frequency cells.

A cell is one frequency bin of one window. A chirp spends nearly all its time at the lowest
frequencies. So each octave is brought to the time domain on its own, at the rate that it needs and
for as long as it lasts, and no surrogate ever exists at full length and full rate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stream_rp.core.arrays import Array, ramp
from stream_rp.core.kernels import aligned, inlined, kernel
from stream_rp.core.transform import output_series, transform_plan
from stream_rp.core.vectors import (
    LANES,
    add,
    add_turned,
    load,
    multiply,
    multiply_add,
    splat,
    store,
    total,
)
from stream_rp.factors import model
from stream_rp.factors.model import LEAD_MARGIN_S, GroupPlan
from stream_rp.factors.planning import UNIT, carrier_phase
from stream_rp.noise.whitening import FILTER_S, Whitening
from stream_rp.settings import FactorSettings

NARROW_WEIGHT = 30.0
"""How much more a cell counts if it lies before the last window.

There a chirp fills few bins. Dropping those at the edges makes the SNR ripple with the signal's
place in the stride, which costs more than their energy says.
"""
_RATES_HZ = (1024, 512, 256, 128, 64)
"""The complex sample rates of the octaves, from the highest down."""
_HANDOVER_START = 5 / 8
_HANDOVER_END = 3 / 4
"""An octave hands over to the next between these fractions of its rate.

The rest of its range is room for the spreading by the windows.
"""
_SPLINE_MARGIN = 8
"""The points by which the grid is continued at each end, so that the spline has no kink there."""


@dataclass(frozen=True)
class Cells:
    """Time-frequency cells of r surrogates, sorted by window and then by bin.

    The values are scaled so that their squares, and the overlaps of neighbouring windows, add up
    to the surrogates' squared norms.
    """

    values: Array
    """(cells, r)"""
    lags: Array
    """(cells,) the window, counted back from the merger."""
    bins: Array
    """(cells,) the frequency bin."""
    energy: Array
    """(cells,) how much each matters: a weighted sum of its squared values."""

    def take(self, chosen: Array) -> "Cells":
        """Return the cells that an array of indices selects."""
        columns = (self.values, self.lags, self.bins, self.energy)
        return Cells(*(column.take(chosen, axis=0) for column in columns))


class _Octave(NamedTuple):
    """One octave of the surrogates, and how it is cut."""

    series: Array
    """(samples, width) floats, from the start of the earliest window."""
    windows: int
    hop: int
    shapes: Array
    """(2, samples) the last window, and any other."""
    transform: tuple[Array, Array]
    bins: int


def window_cells(
    surrogates: Array,
    plan: GroupPlan,
    whitening: Whitening,
    settings: FactorSettings,
    *,
    lowest_hz: float,
    weights: Array,
    negligible: float,
) -> Cells:
    """Whiten the (r, grid) smooth surrogates from `lowest_hz` up, and transform their windows.

    `weights` are the surrogates' in a cell's energy. Faint cells are left out, whose energies add
    up to less than `negligible`.
    """
    rank = len(surrogates)
    spline = _spline(surrogates)
    low, high = np.clip([lowest_hz, whitening.band_hz[1]], plan.grid_hz[0], plan.grid_hz[-1])
    carrier = carrier_phase(plan)
    octaves = tuple(
        _octave(spline, carrier, plan, whitening, settings, rate, low, high) for rate in _RATES_HZ
    )
    padded_weights = np.zeros(spline.shape[1], np.float32)
    padded_weights[: 2 * rank] = np.repeat(weights, 2)
    values, lags, bins, energy = _bright_cells(octaves, padded_weights, 2 * rank, negligible)
    return Cells(values.view(np.complex64), lags, bins, energy)


def _spline(surrogates: Array) -> Array:
    """Return the (points, width) coefficients of quintic B-splines in the grid's index."""
    floats = np.ascontiguousarray(surrogates.T).view(np.float32)
    margins = ((_SPLINE_MARGIN, _SPLINE_MARGIN), (0, 0))
    continued = np.pad(floats, margins, "reflect", reflect_type="odd")
    spline = np.zeros((len(continued), math.ceil(floats.shape[1] / LANES) * LANES), np.float32)
    ndimage.spline_filter1d(continued, order=5, axis=0, output=spline[:, : floats.shape[1]])
    return spline


def _octave(
    spline: Array,
    carrier: Callable[[Array], Array],
    plan: GroupPlan,
    whitening: Whitening,
    settings: FactorSettings,
    rate: int,
    low: float,
    high: float,
) -> _Octave:
    """Bring the part of the band from `low` to `high` that goes with `rate` to the time domain."""
    length = model.transform_s(settings) * rate
    shapes = _window_shapes(settings, rate)
    hop = settings.hop_s * rate
    # Below the top octave, the last eighth of a transform is negative frequency.
    bins = length if rate == _RATES_HZ[0] else length * 7 // 8
    empty = _Octave(spline[:0], 0, hop, shapes, transform_plan(length), bins)
    first = low if rate == _RATES_HZ[-1] else max(low, _HANDOVER_START * rate / 2)
    last = high if rate == _RATES_HZ[0] else min(high, _HANDOVER_END * rate)
    if first >= last:
        return empty

    lead_s = np.interp(first, plan.survey_hz, plan.longest_lead_s) + LEAD_MARGIN_S
    count = int((lead_s + settings.post_merger_s) / settings.hop_s) + 1
    duration_s = _quick_length((count + 1) * settings.hop_s + FILTER_S + 1)
    first_bin = int(first * duration_s)
    f = np.arange(first_bin, int(last * duration_s) + 1) / duration_s
    # The bin in which the band begins counts by the part of it that lies inside.
    inside = np.clip((f - low) * duration_s + 0.5, 0, 1)
    samples = duration_s * rate
    gain = whitening.response(f) * (_share(f, rate) * inside * (UNIT / samples))
    places = np.interp(f, plan.grid_hz, np.arange(len(plan.grid_hz)) + _SPLINE_MARGIN)
    spectra = _reversed_spectra(spline, places, gain, carrier(f), first_bin, samples)

    start = round(float(model.window_start_s(settings, np.array(count - 1))) * rate)
    needed = (count - 1) * hop + shapes.shape[1]
    series = output_series(spectra, transform_plan(samples), start, needed)
    return empty._replace(series=series, windows=count)


@cache
def _window_shapes(settings: FactorSettings, rate: int) -> Array:
    shapes = model.windows(settings, 2, rate)
    return np.asarray(shapes / np.float32(np.sqrt(model.transform_s(settings))))


def _quick_length(least: int) -> int:
    """Return the shortest length from `least` up that is 3 or 9 times a power of two."""
    return int(min(odd * 2 ** math.ceil(math.log2(max(least / odd, 1))) for odd in (3, 9)))


def _share(f: Array, rate: int) -> Array:
    """Return the share of each frequency that the octave at `rate` carries."""

    def handed_over(by: float) -> Array:
        into = (f / by - _HANDOVER_START) / (_HANDOVER_END - _HANDOVER_START)
        return ramp(into.astype(np.float32))

    received = np.ones(len(f)) if rate == _RATES_HZ[-1] else handed_over(rate / 2)
    return received if rate == _RATES_HZ[0] else received - handed_over(rate)


@kernel
def _reversed_spectra(
    spline: Array, places: Array, gain: Array, phase: Array, first_bin: int, samples: int
) -> Array:
    """Return spline(place) gain exp(i phase) as (columns, samples, LANES), with bin k at -k.

    The forward transform of that is the inverse transform of the spectra.
    """
    width = spline.shape[1]
    spectra = aligned(width * samples)
    spectra[:] = 0
    basis = np.empty(6, np.float32)
    for k in range(len(places)):
        point = int(places[k])
        _quintic_basis(places[k] - point, basis)
        turns = phase[k] / (2 * np.pi)
        angle = np.float32(2 * np.pi * (turns - np.rint(turns)))
        factor = np.complex64(gain[k] * complex(np.cos(angle), np.sin(angle)))
        for column in range(width // LANES):
            value = splat(np.float32(0))
            for j in range(6):
                row = load(spline, (point - 2 + j) * width + column * LANES)
                value = multiply_add(row, splat(basis[j]), value)
            value = add_turned(
                multiply(value, splat(factor.real)), multiply(value, splat(factor.imag))
            )
            store(spectra, ((column + 1) * samples - first_bin - k) * LANES, value)
    return spectra.reshape(width // LANES, samples, LANES)


@inlined
def _quintic_basis(x: float, basis: Array) -> None:
    """Set the values at x, between 0 and 1, of the B-splines that are centred on -2 to 3."""
    for side in range(2):
        u = 1 - x if side else x
        outer = u**5
        middle = (1 + u) ** 5 - 6 * outer
        inner = (2 + u) ** 5 - 6 * (1 + u) ** 5 + 15 * outer
        basis[0 if side else 5] = outer / 120
        basis[1 if side else 4] = middle / 120
        basis[2 if side else 3] = inner / 120


@kernel
def _bright_cells(
    octaves: tuple[_Octave, ...], weights: Array, floats: int, negligible: float
) -> tuple[Array, Array, Array, Array]:
    """Return the fields of `Cells`, with the first `floats` columns of their values."""
    width = len(weights)
    windows = 0
    for octave in octaves:
        windows = max(windows, octave.windows)
    bins_by_lag = np.zeros(windows, np.int64)
    for octave in octaves:
        for lag in range(octave.windows):
            bins_by_lag[lag] = max(bins_by_lag[lag], octave.bins)
    most = bins_by_lag.sum()
    values = np.empty((most, floats), np.float32)
    lags = np.empty(most, np.int32)
    bins = np.empty(most, np.int32)
    energies = np.empty(most, np.float32)

    found = 0
    for lag in range(windows):
        summed = _window_spectra(octaves, lag, width)
        for k in range(len(summed)):
            squares = splat(np.float32(0))
            for j in range(0, width, LANES):
                value = load(summed, k * width + j)
                squares = multiply_add(multiply(value, load(weights, j)), value, squares)
            energy = total(squares) * (NARROW_WEIGHT if lag else 1.0)
            if energy * most > negligible:
                for j in range(floats):
                    values[found, j] = summed[k, j]
                lags[found] = lag
                bins[found] = k
                energies[found] = energy
                found += 1
    return values[:found], lags[:found], bins[:found], energies[:found]


@kernel
def _window_spectra(octaves: tuple[_Octave, ...], lag: int, width: int) -> Array:
    """Return one window's (bins, width) transform, summed over the octaves that reach it."""
    summed = np.empty((0, width), np.float32)
    for octave in octaves:
        if lag < octave.windows:
            shape = octave.shapes[min(lag, 1)]
            start = (octave.windows - 1 - lag) * octave.hop
            piece = aligned(width * len(shape)).reshape(width // LANES, len(shape), LANES)
            for t in range(len(shape)):
                for column in range(len(piece)):
                    value = load(octave.series, (start + t) * width + column * LANES)
                    at = (column * len(shape) + t) * LANES
                    store(piece, at, multiply(value, splat(shape[t])))
            spectra = output_series(piece, octave.transform, 0, octave.bins)
            if len(summed) == 0:  # The highest octave comes first, and has the most bins.
                summed = spectra
            else:
                for at in range(0, spectra.size, LANES):
                    store(summed, at, add(load(summed, at), load(spectra, at)))
    return summed

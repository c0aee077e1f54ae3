"""From surrogates on the coarse grid to their values in time-frequency cells.

A cell is one frequency bin of one window. A chirp spends nearly all its time at the lowest
frequencies. So each octave is brought to the time domain on its own, at the rate that it needs and
for as long as it lasts, and no surrogate ever exists at full length and full rate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import ndimage

from stream_rp.core.arrays import Array, phasors, ramp, wrapped
from stream_rp.core.kernels import Addresses, aligned, inlined, kernel
from stream_rp.core.transform import output_series, transform, transform_plan
from stream_rp.core.vectors import (
    LANES,
    add,
    add_turned,
    load,
    multiply,
    multiply_add,
    pointer,
    splat,
    store,
    total,
)
from stream_rp.factors import model
from stream_rp.factors.model import HOPS_PER_TRANSFORM, LEAD_MARGIN_S, Track
from stream_rp.factors.planning import UNIT, carrier_phase
from stream_rp.noise.whitening import FILTER_S, Whitening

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
_HANDOVER_CYCLES = 40.0
"""A handover rings for less than so many cycles of the frequency at which it begins."""
_KEPT_GAINS = 32
"""Neighbouring groups have octaves of the same few lengths."""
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


_OCTAVE = np.dtype(
    [
        ("series", "i8"),  # the address of (samples, width) floats, from the earliest window on
        ("windows", "i8"),
        ("hop", "i8"),
        ("shapes", "i8"),  # the address of (2, length) floats: the last window, and any other
        ("length", "i8"),
        ("roots", "i8"),  # the addresses of the plan of a window's transform
        ("places", "i8"),
        ("bins", "i8"),
    ]
)
"""One octave of the surrogates, and how it is cut."""


class Windower:
    """Whitens any group's surrogates with one filter, and transforms their windows."""

    def __init__(self, whitening: Whitening, hop_s: int) -> None:
        self._whitening = whitening
        self._hop_s = hop_s
        self._gain = lru_cache(_KEPT_GAINS)(lambda *octave: _octave_gain(whitening, *octave))

    def __reduce__(self) -> tuple[type, tuple[Whitening, int]]:
        return Windower, (self._whitening, self._hop_s)

    def cells(
        self,
        surrogates: Array,
        plan: Track,
        *,
        post_merger_s: float,
        lowest_hz: float,
        last_start_hz: float,
        weights: Array,
        negligible: float,
    ) -> Cells:
        """Return the cells of the (r, grid) smooth surrogates.

        Parameters
        ----------
        lowest_hz, last_start_hz
            Where the band begins, and the highest frequency at which a template does.
        weights
            The surrogates' in a cell's energy.
        negligible
            Faint cells are left out, whose energies add up to less than this.
        """
        spline = _spline(surrogates)
        carrier = carrier_phase(plan)
        low, high = np.clip([lowest_hz, self._whitening.band_hz[1]], *plan.grid_hz[[0, -1]])
        octaves, addresses = [], Addresses()
        for rate in _RATES_HZ:
            first = low if rate == _RATES_HZ[-1] else max(low, _HANDOVER_START * rate / 2)
            last = high if rate == _RATES_HZ[0] else min(high, _HANDOVER_END * rate)
            if first >= last:
                continue
            has_edge = (
                first <= max(low, last_start_hz) or last == high < _HANDOVER_END * _RATES_HZ[0]
            )
            margin_s = LEAD_MARGIN_S if has_edge else _HANDOVER_CYCLES / first
            lead_s = np.interp(first, plan.survey_hz, plan.longest_lead_s) + margin_s
            count = int((max(lead_s, 0) + post_merger_s) / self._hop_s) + 1
            duration_s = _quick_length((count + 1) * self._hop_s + FILTER_S)
            spectra = self._spectra(spline, carrier, plan, rate, duration_s, (first, last), low)

            hop, shapes = self._hop_s * rate, _window_shapes(self._hop_s, rate)
            start = round(float(model.window_start_s(post_merger_s, self._hop_s, count - 1)) * rate)
            needed = (count - 1) * hop + shapes.shape[1]
            series = output_series(spectra, duration_s * rate, start, needed)
            length = HOPS_PER_TRANSFORM * hop
            # Below the top octave, the last eighth of a transform is negative frequency.
            bins = length if rate == _RATES_HZ[0] else length * 7 // 8
            plan_at = map(addresses.of, transform_plan(length))
            windows = count, hop, addresses.of(shapes), shapes.shape[1]
            octaves.append((addresses.of(series), *windows, *plan_at, bins))
        return _bright_cells(np.array(octaves, _OCTAVE), weights, spline.shape[1], negligible)

    def _spectra(
        self,
        spline: Array,
        carrier: Callable[[Array], Array],
        plan: Track,
        rate: int,
        duration_s: int,
        band_hz: tuple[float, float],
        low_hz: float,
    ) -> Array:
        """Return the whitened part of the surrogates that the octave at `rate` carries."""
        bins = slice(int(band_hz[0] * duration_s), int(band_hz[1] * duration_s) + 1)
        f = np.arange(bins.start, bins.stop) / duration_s
        factors = self._gain(rate, duration_s)[bins] * phasors(wrapped(carrier(f)))
        # The bins in which the band begins count by the part of them that lies inside.
        factors[:2] *= np.clip((f[:2] - low_hz) * duration_s + 0.5, 0, 1)
        places = np.interp(f, plan.grid_hz, np.arange(len(plan.grid_hz)) + _SPLINE_MARGIN)
        spectra = aligned(spline.shape[1] // LANES, duration_s * rate, LANES)
        _fill_reversed(spline, places, factors, bins.start, spectra)
        return spectra


def _spline(surrogates: Array) -> Array:
    """Return the (points, width) coefficients of quintic B-splines in the grid's index."""
    floats = np.ascontiguousarray(surrogates.T).view(np.float32)
    margins = ((_SPLINE_MARGIN, _SPLINE_MARGIN), (0, 0))
    continued = np.pad(floats, margins, "reflect", reflect_type="odd")
    spline = np.zeros((len(continued), math.ceil(floats.shape[1] / LANES) * LANES), np.float32)
    ndimage.spline_filter1d(continued, order=5, axis=0, output=spline[:, : floats.shape[1]])
    return spline


@cache
def _window_shapes(hop_s: int, rate: int) -> Array:
    shapes = model.windows(hop_s, 2, rate)
    return np.asarray(shapes / np.float32(np.sqrt(HOPS_PER_TRANSFORM * hop_s)))


def _quick_length(least: int) -> int:
    """Return the shortest length from `least` up that is 3 or 9 times a power of two."""
    return int(min(odd * 2 ** math.ceil(math.log2(max(least / odd, 1))) for odd in (3, 9)))


def _octave_gain(whitening: Whitening, rate: int, duration_s: int) -> Array:
    """Return the factor on each bin of an octave's transform."""
    f = np.arange(rate * duration_s) / duration_s
    return np.asarray(whitening.response(f) * (_share(f, rate) * UNIT / len(f)), np.complex64)


def _share(f: Array, rate: int) -> Array:
    """Return the share of each frequency that the octave at `rate` carries."""

    def handed_over(by: float) -> Array:
        into = (f / by - _HANDOVER_START) / (_HANDOVER_END - _HANDOVER_START)
        return ramp(into.astype(np.float32))

    received = np.ones(len(f)) if rate == _RATES_HZ[-1] else handed_over(rate / 2)
    return received if rate == _RATES_HZ[0] else received - handed_over(rate)


@kernel
def _fill_reversed(
    spline: Array, places: Array, factors: Array, first: int, spectra: Array
) -> None:
    """Fill the (columns, samples, LANES) spectra with spline(place) factor, with bin k at -k.

    The forward transform of that is the inverse transform of the spectra.
    """
    columns, samples, _ = spectra.shape
    zero = splat(np.float32(0))
    for column in range(columns):
        for at in range(samples - first - len(places) + 1):
            store(spectra, (column * samples + at) * LANES, zero)
        for at in range(samples - first + 1, samples):
            store(spectra, (column * samples + at) * LANES, zero)
    for k in range(len(places)):
        point = int(places[k])
        beyond = np.float32(places[k] - point)
        early = _quintic_splines(np.float32(1) - beyond)
        late = _quintic_splines(beyond)
        basis = early[0], early[1], early[2], late[2], late[1], late[0]
        real, imag = splat(factors[k].real), splat(factors[k].imag)
        for column in range(columns):
            value = zero
            for j in range(6):
                row = load(spline, ((point - 2 + j) * columns + column) * LANES)
                value = multiply_add(row, splat(basis[j]), value)
            value = add_turned(multiply(value, real), multiply(value, imag))
            store(spectra, ((column + 1) * samples - first - k) * LANES, value)


@inlined
def _quintic_splines(x: np.float32) -> tuple[np.float32, np.float32, np.float32]:
    """Return the values at x, between 0 and 1, of the B-splines that are centred on 3, 2 and 1."""
    first, second, third = x**5, (1 + x) ** 5, (2 + x) ** 5
    return (
        np.float32(first / 120),
        np.float32((second - 6 * first) / 120),
        np.float32((third - 6 * second + 15 * first) / 120),
    )


def _bright_cells(octaves: Array, weights: Array, width: int, negligible: float) -> Cells:
    """Transform each window, add its octaves up, and keep the cells that are not negligible."""
    reaches = np.arange(octaves["windows"].max())[:, None] < octaves["windows"]
    bins_by_lag = (reaches * octaves["bins"]).max(axis=1)
    most, rank = int(bins_by_lag.sum()), len(weights)
    padded_weights = np.zeros(width, np.float32)
    padded_weights[: 2 * rank] = np.repeat(weights, 2)
    # Each row is written in whole vectors, which reach into the next.
    values = np.empty((most + LANES, 2 * rank), np.float32)
    cells = values, np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most, np.float32)
    room = aligned(4, HOPS_PER_TRANSFORM * int(octaves["hop"].max()), width)
    found = _fill_cells(octaves, bins_by_lag, padded_weights, negligible / most, room, *cells)
    return Cells(values[:found].view(np.complex64), *(own[:found] for own in cells[1:]))


@kernel
def _fill_cells(
    octaves: Array,
    bins_by_lag: Array,
    weights: Array,
    faintest: float,
    room: Array,
    values: Array,
    lags: Array,
    bins: Array,
    energies: Array,
) -> int:
    """Fill the fields of `Cells`, and return their number."""
    width = len(weights)
    piece, spectra = pointer(room[0], np.float32), pointer(room[1], np.float32)
    summed, x = pointer(room[2], np.float32), pointer(room[3], np.float32)
    zero = splat(np.float32(0))
    found = 0
    for lag in range(len(bins_by_lag)):
        for at in range(0, bins_by_lag[lag] * width, LANES):
            store(summed, at, zero)
        for number in range(len(octaves)):
            octave = octaves[number]
            if lag >= octave.windows:
                continue
            series, shapes = pointer(octave.series, np.float32), pointer(octave.shapes, np.float32)
            start = (octave.windows - 1 - lag) * octave.hop
            for t in range(octave.length):
                shape = splat(shapes[min(lag, 1) * octave.length + t])
                for j in range(0, width, LANES):
                    value = multiply(load(series, (start + t) * width + j), shape)
                    store(piece, j * octave.length + t * LANES, value)
            samples = HOPS_PER_TRANSFORM * octave.hop
            transform(
                (piece, width // LANES, octave.length),
                (pointer(octave.roots, np.complex64), pointer(octave.places, np.int32), samples),
                x,
                (spectra, 0, octave.bins),
            )
            for at in range(0, octave.bins * width, LANES):
                store(summed, at, add(load(summed, at), load(spectra, at)))

        for k in range(bins_by_lag[lag]):
            squares = zero
            for j in range(0, width, LANES):
                value = load(summed, k * width + j)
                squares = multiply_add(multiply(value, load(weights, j)), value, squares)
            energy = total(squares) * (NARROW_WEIGHT if lag else 1.0)
            if energy > faintest:
                for j in range(0, width, LANES):
                    store(values, found * values.shape[1] + j, load(summed, k * width + j))
                lags[found] = lag
                bins[found] = k
                energies[found] = energy
                found += 1
    return found

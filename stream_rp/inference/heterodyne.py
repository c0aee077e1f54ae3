"""The SNR series of any binary that is like a template, from the whitened strain itself.

A waveform's part of the order m is written as h(f) = r(f) c_m(f). The carrier has the template's
phase psi, at the frequency at which the orbit is as wide:

    c_m(f) = f^(-7/6) exp(i (m / 2) psi(2 f / m)).

So r varies slowly, and is linear between under two hundred frequencies f_b (Zackay, Dai and
Venumadhav 2018, arXiv:1806.08792). With the hat functions L_b of that interpolation, the whitened
strain d and the whitening filter H, the overlap with the strain is

    z(t) = sum_b conj(r(f_b)) y_b(t),    y_b(t) = integral L_b conj(H c) d e^(2 pi i f t) df.

Only what has met strain counts for the product of two waveforms:

    <h | h'> = integral W(t(f)) |H|^2 conj(h) h' df.

W is 0 in gaps and gates and 1 elsewhere, and t(f) is when this binary passes the frequency f.

So the binaries need not lie within the bank, and one that has more of its power in a gap is neither
favoured nor put further away.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from stream_rp.bank.waveforms import in_band, templates_at
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ
from stream_rp.inference.carriers import Carriers, turns
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.stretch import MARGIN_S, Stretch
from stream_rp.noise.whitening import Whitening

TICKS_HZ = 16 * RATE_HZ
"""The times of a series are whole numbers of ticks."""

# These are choices, which trade the precision and the reach of the filter for time.
_LENGTH_S = 2 * MARGIN_S
"""Once the carrier is taken out, so much strain around the candidate holds all that is like it."""
_OVERLAP_S = 3.0
"""Two orders that pass a frequency further apart than this have no overlap there."""
_ALIGNMENTS = 2
"""A delay is fitted so many times, since at first it wraps the phase between high frequencies."""
_LEAST_BLUR_S = 1 / 32
"""A waveform's merger takes about this long, so W is averaged over no less."""
_LEAST_HELD = 0.01
"""W is no lower, since it is too unsure to divide by."""
_TINY = 1e-30


class _Detector(NamedTuple):
    stretch: Stretch
    whitening: Whitening


class _Holes(NamedTuple):
    """What one detector's gaps and gates do to any waveform."""

    delay_s: Array
    """(steps,) the whitening filter's group delay."""
    times_s: Array
    held_s: Array


class Heterodyne:
    """Filters an excerpt with binaries that are like its template, and have some `orders`.

    Ratios r have the shape (binaries, orders, 2, grid), or have only the first order.
    """

    def __init__(self, excerpt: Excerpt, orders: Array) -> None:
        self._detectors = [
            _Detector(own, Whitening.design(own.psd, own.f_lower_hz))
            for own in excerpt.stretches.values()
        ]
        self._carriers = carriers = Carriers(excerpt, orders)
        self.grid_hz = grid_hz = carriers.grid_hz
        self._on_grid = carriers.at(grid_hz)
        self._lead_s = self._slopes_s(np.diff(carriers.phases(grid_hz)))
        # A chirp stays near one frequency for sqrt(dt / df), and within a step for dt.
        steps_s = np.abs(np.gradient(self._lead_s, axis=1))
        self._blur_s = np.maximum(steps_s, np.sqrt(steps_s / np.diff(grid_hz))).clip(_LEAST_BLUR_S)

        self._bins = np.arange(int(grid_hz[0] * _LENGTH_S) + 1, np.ceil(grid_hz[-1] * _LENGTH_S))
        self._bins = self._bins.astype(int)
        self._fine_hz = self._bins / _LENGTH_S
        places = np.interp(self._fine_hz, grid_hz, np.arange(len(grid_hz)))
        self._step_of = np.minimum(places.astype(int), len(grid_hz) - 2)
        self._beyond = places - self._step_of
        """Each fine frequency's step of the grid, and the share of that step below it."""
        self._integrals = self._step_integrals()
        self._holes = [self._holes_of(*own) for own in self._detectors]

        template = templates_at(excerpt.template, grid_hz) * in_band(excerpt.template, grid_hz)
        ratios = (template * turns(-excerpt.advance_s, grid_hz) / self._on_grid[0])[0]
        powers = np.abs(ratios[1:]) ** 2 * self._integrals[0, 0][0].real.sum(axis=0)
        self.powers = powers / (powers.sum() + _TINY)
        """(steps,) the share of the template's SNR^2 in each, in the first detector."""
        self._advance_s = excerpt.advance_s
        self._early_s = float(self._alignment_s(ratios[None])[0])
        """The template's time zero may differ from the carrier's."""

    def aligned(self, dominant: Array) -> tuple[Array, Array]:
        """Return the first order's ratios of (n, 2, grid) waveforms, and when each merges.

        Each is moved in time to where it fits the carrier best, so that its SNR peaks near the
        candidate's time. It then merges so long after the time of its series.
        """
        ratios = dominant[:, 0] * (turns(-self._advance_s, self.grid_hz) / self._on_grid[0])
        merger_s = self._advance_s + self._alignment_s(ratios) - self._early_s
        return self.ratios(dominant[:, None], merger_s), merger_s

    def ratios(self, waveforms: Array, merger_s: Array) -> Array:
        """Return the ratios of waveforms that `aligned` has given a time."""
        moved = turns(-(merger_s + self._early_s), self.grid_hz)[:, None, None]
        over = (1 / self._on_grid[: waveforms.shape[1], None]).astype(np.complex128)
        return np.asarray((waveforms * over).astype(np.complex64) * moved)

    def outputs(self, ticks: Array) -> Array:
        """Return the (orders, grid, detectors, ticks) y_b(t), at times from the candidate's."""
        length = _LENGTH_S * TICKS_HZ
        circle = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
        delays = circle[np.outer(self._bins, ticks) % length]
        rows = np.concatenate([self._step_of, self._step_of + 1])
        columns = np.tile(np.arange(len(self._bins)), 2)
        hats = np.concatenate([1 - self._beyond, self._beyond])
        shape = len(self.grid_hz), len(self._bins)

        def filtered(spectrum: Array) -> Array:
            values = (hats * spectrum[columns]).astype(np.complex64)
            return np.asarray(sparse.csr_array((values, (rows, columns)), shape) @ delays)

        outputs = [list(map(filtered, self._dechirped(*own))) for own in self._detectors]
        return np.ascontiguousarray(np.transpose(outputs, (1, 2, 0, 3)))

    def products(self, ratios: Array) -> Array:
        """Return the (n, orders, orders, 2, 2, detectors) <h | h'> among each binary's parts."""
        count, orders = ratios.shape[:2]
        held = self._held(ratios)
        low, high = ratios[..., :-1], ratios[..., 1:]
        products = np.empty((count, orders, orders, 2, 2, len(self._detectors)), np.complex64)
        for a, b in combinations_with_replacement(range(orders), 2):
            low_a, high_a = low[:, a, :, None].conj(), high[:, a, :, None].conj()
            low_b, high_b = low[:, b, None], high[:, b, None]
            pairs = low_a * low_b, low_a * high_b + high_a * low_b, high_a * high_b
            integrals = self._integrals[a, b] * np.minimum(held[a], held[b])
            own = sum(
                pair.reshape(count, 4, -1) @ integrals[:, :, kind].swapaxes(1, 2)
                for kind, pair in enumerate(pairs)
            )
            products[:, a, b] = np.reshape(own, (count, 2, 2, -1))
            products[:, b, a] = products[:, a, b].conj().swapaxes(1, 2)
        return products

    def whitened(self, ratios: Array, detector: int, time_s: float) -> Array:
        """Return what a waveform adds to a detector's strain. It has (orders, grid) ratios."""
        stretch, whitening = self._detectors[detector]
        length, f, band = self._transform_of(stretch, whitening)
        values = np.array([np.interp(f[band], self.grid_hz, own) for own in ratios])
        spectrum = np.zeros(length // 2 + 1, np.complex128)
        spectrum[:-1][band] = np.sum(values * self._carriers.in_band(f[band]), axis=0)
        spectrum[:-1][band] *= whitening.response(f[band])
        spectrum[:-1] *= np.exp(-2j * np.pi * f * (time_s - self._early_s)) * np.sqrt(RATE_HZ / 2)
        return np.asarray(np.roll(fft.irfft(spectrum), stretch.centre)[: len(stretch.strain)])

    def _step_integrals(self) -> dict[tuple[int, int], Array]:
        """Return for two orders the (detectors, 3, steps) integrals of |H|^2 conj(c) c' L L'."""
        f, steps = self._fine_hz, len(self.grid_hz) - 1
        weights = []
        for stretch, whitening in self._detectors:
            low, high = whitening.band_hz
            weights.append(whitening.weights(f) * (low <= f) * (f <= high) / stretch.variance)
        above, below = self._beyond, 1 - self._beyond
        hats = np.array([below**2, below * above, above**2])
        in_step = sparse.csr_array(
            (np.ones(len(f)), (np.arange(len(f)), self._step_of)), (len(f), steps)
        )
        carriers, lead_s = self._carriers.in_band(f), self._lead_s[:, self._step_of]
        integrals = {}
        for a, b in combinations_with_replacement(range(len(carriers)), 2):
            beat = carriers[a].conj() * carriers[b] * (np.abs(lead_s[a] - lead_s[b]) < _OVERLAP_S)
            by_detector = [(hats * (own * beat)) @ in_step for own in weights]
            integrals[a, b] = np.array(by_detector, np.complex64)
        return integrals

    def _holes_of(self, stretch: Stretch, whitening: Whitening) -> _Holes | None:
        """Return a stretch's holes, unless no binary can meet one."""
        times_s, held_s = stretch.seconds_held()
        if np.isclose(held_s[-1], times_s[-1] - times_s[0]):
            return None
        phase = np.unwrap(np.angle(whitening.response(self._fine_hz)))
        delay_s = -self._slopes_s(np.diff(np.interp(self.grid_hz, self._fine_hz, phase)))
        return _Holes(delay_s, times_s, held_s)

    def _transform_of(self, stretch: Stretch, whitening: Whitening) -> tuple[int, Array, Array]:
        """Return a length in which nothing wraps around, its frequencies, and those in band."""
        times = fft.next_fast_len(len(stretch.strain) // (_LENGTH_S * RATE_HZ) + 2, real=True)
        length = times * _LENGTH_S * RATE_HZ
        f = fft.rfftfreq(length, 1 / RATE_HZ)[:-1]
        low, high = whitening.band_hz
        return length, f, (max(low, self.grid_hz[0]) <= f) & (f <= min(high, self.grid_hz[-1]))

    def _dechirped(self, stretch: Stretch, whitening: Whitening) -> Array:
        """Return each order's conj(H c) d df at the fine frequencies. Noise gives <|z|^2> = 2."""
        length, f, band = self._transform_of(stretch, whitening)
        strain = np.roll(np.pad(stretch.strain, (0, length - len(stretch.strain))), -stretch.centre)
        whitened = whitening.response(f[band]) * self._carriers.in_band(f[band])
        spectra = np.zeros((len(whitened), len(f)), np.complex128)
        spectra[:, band] = fft.rfft(strain)[:-1][band] * whitened.conj()
        # Only positive frequencies are left, so half the rate holds the series.
        half = _LENGTH_S * RATE_HZ // 4
        near = fft.ifft(spectra)[:, np.r_[:half, -half:0]]
        scale = np.sqrt(2 / RATE_HZ) / _LENGTH_S / stretch.variance
        shift = np.exp(-2j * np.pi * self._fine_hz * self._early_s)
        return np.asarray(fft.fft(near)[:, self._bins] * shift * scale)

    def _alignment_s(self, ratios: Array) -> Array:
        """Return how much earlier than the carrier each of (n, grid) ratios is, by least squares.

        Each step's slope counts as the integral of power times (f - mean f) over all f above it.
        """
        middles_hz = (self.grid_hz[1:] + self.grid_hz[:-1]) / 2
        moments = self.powers * (middles_hz - self.powers @ middles_hz)
        weights = (moments / 2 - np.cumsum(moments)) * np.diff(self.grid_hz)
        turned = np.angle(ratios[:, 1:] * ratios[:, :-1].conj())
        early_s = np.zeros(len(ratios))
        for _ in range(_ALIGNMENTS):
            left = turned - 2 * np.pi * np.outer(early_s, np.diff(self.grid_hz))
            left -= 2 * np.pi * np.rint(left / (2 * np.pi))
            early_s += self._slopes_s(left) @ weights / (weights.sum() + _TINY)
        return early_s

    def _held(self, ratios: Array) -> Array:
        """Return the (orders, n, detectors, 1, steps) W. If all are 1, n is 1."""
        count, orders = ratios.shape[:2]
        shape = orders, count if any(self._holes) else 1, len(self._holes), 1, len(self.powers)
        held = np.ones(shape, np.float32)
        for detector, holes in enumerate(self._holes):
            if holes is not None:
                earlier_s = self._slopes_s(
                    np.angle(ratios[:, :, 0, 1:] * ratios[:, :, 0, :-1].conj())
                )
                times_s = holes.delay_s - self._lead_s[:orders] - earlier_s
                blur_s = self._blur_s[:orders]
                before, after = (
                    np.interp(times_s + side * blur_s, holes.times_s, holes.held_s)
                    for side in (-1 / 2, 1 / 2)
                )
                held[:, :, detector, 0] = ((after - before) / blur_s).swapaxes(0, 1)
        return np.asarray(held.clip(_LEAST_HELD))

    def _slopes_s(self, turned: Array) -> Array:
        """Return the times (d psi / d f) / (2 pi), given by how much a phase turns in each step."""
        return np.asarray(turned / (2 * np.pi * np.diff(self.grid_hz)))

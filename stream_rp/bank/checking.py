"""Fitting factors: how well a bank's best template matches each of some binaries.

The match of a template h with a source s, both whitened and of unit norm, is

    max over t of |sum_f conj(h(f)) s(f) exp(2 pi i f t)|,

and the source's fitting factor is its largest match in the bank.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from stream_rp.bank.region import kinds_in
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import in_band, templates_at
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.errors import InputError
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.projection.blocks import RowBlocks
from stream_rp.settings import CheckSettings, Region

_DELTA_F_HZ = 0.25
"""Templates that match differ in time by far less than the inverse of this, however long."""
_HIGHEST_HZ = 1024
_RATE_HZ = 8192
"""The rate at which shifts in time are tried."""
_SHIFTS_S = np.arange(-64, 65) / 1024
"""The fewer shifts that sketched matches try."""
_ROWS_AT_ONCE = 64


def draw_sources(bank: Bank, region: Region, settings: CheckSettings) -> Bank:
    """Draw as many of each kind, within the bank's chirp masses and with its models."""
    chirps = chirp_mass(bank.mass1, bank.mass2)
    ranges = {
        kind: np.clip(kind.chirp_masses, chirps.min(), chirps.max())
        for kind in kinds_in(region)
        if kind.chirp_masses[0] <= chirps.max() and chirps.min() <= kind.chirp_masses[1]
    }
    if not ranges:
        raise InputError("the bank has no template with a chirp mass in the region")
    rng = np.random.default_rng(settings.seed)
    counts = map(len, np.array_split(range(settings.sources), len(ranges)))
    sources = Bank.concatenate(
        [
            kind.draw(rng, n, tuple(ranges[kind]))
            for kind, n in zip(ranges, counts, strict=True)
            if n
        ]
    )
    order = np.argsort(chirps)
    nearest = order[np.searchsorted(chirps[order][:-1], chirp_mass(sources.mass1, sources.mass2))]
    return replace(sources, approximant=bank.approximant[nearest], f_lower=bank.f_lower[nearest])


def fitting_factors(
    bank: Bank, sources: Bank, psd: Psd, settings: CheckSettings
) -> Iterator[tuple[float, int]]:
    """Yield each source's best match, maximized over time and phase, and the row that gives it."""
    bins = np.arange(int(bank.f_lower.min() / _DELTA_F_HZ), int(_HIGHEST_HZ / _DELTA_F_HZ))
    f = bins * _DELTA_F_HZ
    weights = root_weights(psd, f)
    log_chirps = np.log(chirp_mass(bank.mass1, bank.mass2))
    shortlist = _Shortlist(bank, f, weights, settings) if settings.sketch else None
    for number, chirp in enumerate(chirp_mass(sources.mass1, sources.mass2)):
        distance = np.abs(log_chirps - np.log(chirp))
        rows = np.argsort(distance, kind="stable")[: settings.neighbours]
        if shortlist:
            rows = shortlist.best(sources, number, rows)
        source = whitened_rows(sources, f, weights, slice(number, number + 1))
        parts = np.array_split(rows, math.ceil(len(rows) / _ROWS_AT_ONCE))
        matches = np.concatenate(
            [_matches(whitened_rows(bank, f, weights, part), source) for part in parts]
        )
        yield float(matches.max()), int(rows[np.argmax(matches)])


def _matches(templates: Array, source: Array) -> Array:
    series = fft.ifft(templates.conj() * source, round(_RATE_HZ / _DELTA_F_HZ), norm="forward")
    return np.asarray(np.abs(series).max(axis=1))


class _Shortlist:
    """Sketched matches, from k frequencies that are drawn by the power that a chirp has there."""

    def __init__(self, bank: Bank, f: Array, weights: Array, settings: CheckSettings) -> None:
        # Between the power of a heavy binary, which ends early, and that of a light one.
        density = weights * f ** (-7 / 6) * f**-0.25
        # One frequency is drawn from each of k parts that hold equal shares of the density.
        jitter = np.random.default_rng(settings.seed).uniform(size=settings.sketch)
        quantiles = (np.arange(settings.sketch) + jitter) / settings.sketch
        self._f = np.interp(quantiles, np.cumsum(density) / density.sum(), f)
        # Each term of a match is divided by the density, to make up for how it was drawn.
        drawn_density = np.interp(self._f, f, density) + 1e-30
        self._weights = np.interp(self._f, f, weights) / np.sqrt(drawn_density)
        self._bank = bank
        self._count = settings.shortlist
        self._rows = np.zeros((len(bank), settings.sketch), np.complex64)
        self._made = np.zeros(len(bank), bool)
        self._turns = np.exp(2j * np.pi * np.outer(self._f, _SHIFTS_S)).astype(np.complex64)

    def best(self, sources: Bank, number: int, rows: Array) -> Array:
        """Return those of `rows` whose sketches match a source's best."""
        new = rows[~self._made[rows]]
        if len(new):
            self._rows[new] = whitened_rows(self._bank, self._f, self._weights, new).conj()
            self._made[new] = True
        source = whitened_rows(sources, self._f, self._weights, slice(number, number + 1))
        matches = np.abs(self._rows[rows] @ (source.T * self._turns)).max(axis=1)
        return np.asarray(rows[np.argsort(-matches)[: self._count]])


def root_weights(psd: Psd, frequencies_hz: Array) -> Array:
    """Return sqrt(df / S) on an ascending grid, relative to its largest value."""
    inverse_psd = np.interp(frequencies_hz, FREQUENCIES_HZ, 1 / psd.values)
    weights = np.gradient(frequencies_hz) * inverse_psd
    return np.asarray(np.sqrt(weights / weights.max()))


def whitened_rows(bank: Bank, frequencies_hz: Array, weights: Array, rows: Array | slice) -> Array:
    """Return some templates times `weights`, with unit norm. One with no power there is zero."""
    chosen = bank.take(rows)
    spectra = templates_at(chosen, frequencies_hz)
    spectra *= in_band(chosen, frequencies_hz) * weights
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + np.finfo(float).tiny
    return spectra.astype(np.complex64)


def template_matrix(bank: Bank, psd: Psd, frequencies_hz: Array, mapper: Mapper = map) -> RowBlocks:
    """Return the complex matrix H. Its rank r does the work of the paper's real rank 2 r."""
    make = partial(whitened_rows, bank, frequencies_hz, root_weights(psd, frequencies_hz))
    shape = (len(bank), len(frequencies_hz))
    return RowBlocks(shape, np.complex64, make, block_rows=128, mapper=mapper)

"""Fitting factors: how well a bank's best template matches each of some binaries."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from stream_rp.bank.placement import NEUTRON_STAR_BELOW_MSUN, draw_binaries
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
_SHIFTS_S = np.arange(-64, 65) / 1024
_RATE_HZ = 8192


def region_of(bank: Bank) -> Region:
    """Return the smallest region that holds a bank."""
    masses, spins = np.append(bank.mass1, bank.mass2), np.abs(np.append(bank.spin1z, bank.spin2z))
    light, spins = masses < NEUTRON_STAR_BELOW_MSUN, spins.clip(max=0.998)
    limits = (spins[chosen].max(initial=0) for chosen in (~light, light))
    heaviest = min(max(masses.max(), 1.002 * masses.min()), 1000)
    return Region(max(masses.min(), 0.2), heaviest, np.max(bank.mass1 / bank.mass2), *limits)


def draw_sources(bank: Bank, region: Region, settings: CheckSettings) -> Bank:
    """Draw binaries in the region and the bank's chirp masses, with their neighbours' models."""
    chirps = chirp_mass(bank.mass1, bank.mass2)
    ends = chirp_mass(*[np.array([region.min_mass, region.max_mass])] * 2)
    low, high = max(chirps.min(), ends[0]), min(chirps.max(), ends[1])
    if low > high:
        raise InputError("the bank has no template with a chirp mass in the region")
    sources = draw_binaries(
        region, np.random.default_rng(settings.seed), settings.sources, (low, high)
    )
    order = np.argsort(chirps)
    nearest = order[np.searchsorted(chirps[order][:-1], chirp_mass(sources.mass1, sources.mass2))]
    return replace(sources, approximant=bank.approximant[nearest], f_lower=bank.f_lower[nearest])


def fitting_factors(
    bank: Bank, sources: Bank, psd: Psd, settings: CheckSettings
) -> Iterator[tuple[float, int]]:
    """Yield each source's best match, maximized over time and phase, and the row that gives it."""
    bins = np.arange(int(bank.f_lower.min() / _DELTA_F_HZ), int(1024 / _DELTA_F_HZ))
    f = bins * _DELTA_F_HZ
    weights, log_chirps = root_weights(psd, f), np.log(chirp_mass(bank.mass1, bank.mass2))
    shortlist = _Shortlist(bank, f, weights, settings) if settings.sketch else None
    for number in range(len(sources)):
        distance = np.abs(log_chirps - np.log(chirp_mass(sources.mass1, sources.mass2)[number]))
        rows = np.argsort(distance, kind="stable")[: settings.neighbours]
        rows = shortlist.best(sources, number, rows) if shortlist else rows
        source = whitened_rows(sources, f, weights, slice(number, number + 1))
        parts = np.array_split(rows, -(-len(rows) // 64))
        matches = np.concatenate(
            [_matches(whitened_rows(bank, f, weights, p), source) for p in parts]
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
        spread = np.arange(settings.sketch) + np.random.default_rng(settings.seed).uniform(
            size=settings.sketch
        )
        self._f = np.interp(spread / settings.sketch, np.cumsum(density) / density.sum(), f)
        self._weights = np.interp(self._f, f, weights) / np.sqrt(
            np.interp(self._f, f, density) + 1e-30
        )
        self._bank, self._count = bank, settings.shortlist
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
    weights = np.gradient(frequencies_hz) * np.interp(
        frequencies_hz, FREQUENCIES_HZ, 1 / psd.values
    )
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
    return RowBlocks((len(bank), len(frequencies_hz)), np.complex64, make, 128, mapper)

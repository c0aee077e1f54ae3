"""Stochastic placement: keep each random template that no kept one matches well enough."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from stream_rp.bank.coarse import coarse_waveforms
from stream_rp.bank.grouping import phase_coordinates, unit_amplitudes
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel
from stream_rp.core.parallel import Progress, silent
from stream_rp.errors import InputError
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import PlacementSettings, Region

NEUTRON_STAR_BELOW_MSUN = 3.0
_STRIP_RATIO = 1.1
_BATCH = 1000
_POINTS = 128
_NEIGHBOURS = 48
_DIMENSIONS = 6
_OVERSHOOT = 0.03
"""Draws reach this far past each boundary and are moved onto it, or edges would be thin."""


@dataclass(frozen=True)
class _Outlines:
    bank: Bank
    amplitude: Array
    phase: Array

    def take(self, rows: Array | slice) -> "_Outlines":
        return _Outlines(self.bank.take(rows), self.amplitude[rows], self.phase[rows])

    def joined(self, other: "_Outlines") -> "_Outlines":
        return _Outlines(
            Bank.concatenate([self.bank, other.bank]),
            np.vstack([self.amplitude, other.amplitude]),
            np.vstack([self.phase, other.phase]),
        )


def place_bank(
    region: Region,
    whitening: Whitening,
    settings: PlacementSettings,
    progress: Progress = silent,
    chirp_masses: tuple[float, float] | None = None,
) -> Bank:
    """Place templates until, at every chirp mass, few enough of the draws are new."""
    rng = np.random.default_rng(settings.seed)
    approximant, uncovered = settings.approximant, settings.uncovered

    def draw(strip: tuple[float, float], count: int = _BATCH) -> tuple[_Outlines, Array]:
        bank = draw_binaries(region, rng, count, strip).starting_from(whitening.f_lower_hz)
        bank = bank.with_approximant(approximant) if approximant else bank
        coarse = coarse_waveforms(bank, points=_POINTS)
        weights = whitening.weights(coarse.frequencies_hz)
        amplitude = unit_amplitudes(coarse, np.arange(count), weights)
        if not np.all(amplitude.any(axis=1)):
            raise InputError(
                f"templates of chirp mass {strip[1]:.0f} end below the lower frequency"
            )
        return _Outlines(bank, amplitude, coarse.phase), coarse.frequencies_hz

    ends = np.array([region.min_mass, region.max_mass])
    strips = _strips(*(chirp_masses or chirp_mass(ends, ends)))
    placed: list[Bank] = []
    kept = draw(strips[0])[0].take(slice(0))
    for strip in progress(strips, len(strips), "placing templates"):
        inherited = len(kept.bank)
        drawn = added = 0
        while True:
            # Each batch pays for a tree of all that is kept, so batches grow with that.
            proposals, frequencies = draw(strip, max(_BATCH, len(kept.bank) // 8))
            new = _uncovered(proposals, kept, frequencies, settings.minimal_match)
            kept = kept.joined(new)
            drawn, added = drawn + len(proposals.bank), added + len(new.bank)
            # The rate is judged on enough draws to expect ten new templates when it is reached.
            if drawn >= 10 / uncovered:
                if added <= uncovered * drawn:
                    break
                drawn = added = 0
        placed.append(kept.bank.take(slice(inherited, None)))
        # Heavy templates match across several strips; light ones do not, and are many.
        kept = kept.take(slice(min(inherited, max(0, len(kept.bank) - 2000)), None))
    bank = Bank.concatenate(placed)
    return bank.take(np.argsort(chirp_mass(bank.mass1, bank.mass2)))


def draw_binaries(
    region: Region, rng: np.random.Generator, count: int, mchirp: tuple[float, float]
) -> Bank:
    """Return random binaries, uniform in the logarithms of chirp mass and mass ratio."""

    def uniform(*shape: int) -> Array:
        return rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, shape).clip(0, 1)

    chirp = mchirp[0] * (mchirp[1] / mchirp[0]) ** uniform(count)
    ratios = np.geomspace(1, region.max_mass / region.min_mass, 4096)
    one = np.ones(1)
    widest = np.minimum(
        np.interp(chirp, chirp_mass(ratios, one) * region.min_mass, ratios),
        np.interp(-chirp, -chirp_mass(one, 1 / ratios) * region.max_mass, ratios),
    )
    ratio = np.minimum(widest, region.max_mass_ratio) ** uniform(count)
    mass2 = chirp / chirp_mass(ratio, one)
    masses = np.clip([ratio * mass2, mass2], region.min_mass, region.max_mass)
    limits = np.where(
        masses < NEUTRON_STAR_BELOW_MSUN, region.max_neutron_star_spin, region.max_spin
    )
    spins = (2 * uniform(2, count) - 1) * limits
    names = ("mass1", "mass2", "spin1z", "spin2z")
    return Bank.from_columns(dict(zip(names, [*masses, *spins], strict=True)))


def _strips(low: float, high: float) -> list[tuple[float, float]]:
    """Divide the range of chirp mass into parts in which one metric serves."""
    edges = np.geomspace(low, high, int(np.log(high / low) / np.log(_STRIP_RATIO)) + 2).tolist()
    return list(pairwise(edges))


def _uncovered(
    proposals: _Outlines, kept: _Outlines, frequencies: Array, minimal_match: float
) -> _Outlines:
    """Return the proposals that neither a kept template nor an earlier new one matches."""
    both = kept.joined(proposals)
    power = np.mean(proposals.amplitude**2, axis=0)
    points = np.hstack([phase_coordinates(both.phase, frequencies, power), both.amplitude])
    first = len(kept.bank)
    centred = points[first:] - points[first:].mean(axis=0)
    points = points @ np.linalg.eigh(centred.T @ centred)[1][:, -_DIMENSIONS:]

    rows, arrays = np.arange(first, len(both.bank)), (both.amplitude, both.phase, frequencies)
    if first:
        nearest = KDTree(points[:first]).query(points[rows], np.arange(min(_NEIGHBOURS, first)) + 1)
        rows = rows[best_matches(*arrays, rows, nearest[1], minimal_match) < minimal_match]
    return both.take(first_come(*arrays, rows, points, _NEIGHBOURS, minimal_match))


_HOPELESS_VARIANCE = 3.0
"""Past this variance of the phase difference, a coarse grid could alias it into a false match."""


@kernel
def best_matches(
    amplitude: Array, phase: Array, f_hz: Array, rows: Array, neighbours: Array, enough: float
) -> Array:
    """Return each row's best match with its `neighbours`, or the first that is `enough`.

    `amplitude` is whitened, weighted by the grid's spacing, and of unit norm.
    """
    best = np.zeros(len(rows))
    for i, row in enumerate(rows):
        for other in neighbours[i]:
            weight = amplitude[row] * amplitude[other]
            if weight.sum() > best[i]:
                best[i] = max(best[i], _match(weight, phase[row] - phase[other], f_hz))
                if best[i] >= enough:
                    break
    return best


@kernel
def first_come(
    amplitude: Array,
    phase: Array,
    f_hz: Array,
    rows: Array,
    points: Array,
    most: int,
    enough: float,
) -> Array:
    """Return those `rows` that no earlier kept one matches, of the `most` nearest in `points`."""
    kept, count = np.empty(len(rows), np.int64), 0
    distances, nearest = np.empty(most + 1), np.empty((1, most + 1), np.int64)
    for i, row in enumerate(rows):
        known = 0
        for other in kept[:count]:
            distance, place = 0.0, known
            for axis in range(points.shape[1]):
                distance += (points[row, axis] - points[other, axis]) ** 2
            while place and distances[place - 1] > distance:
                distances[place], nearest[0, place] = distances[place - 1], nearest[0, place - 1]
                place -= 1
            distances[place], nearest[0, place], known = distance, other, min(known + 1, most)
        others = nearest[:, :known].copy()
        if best_matches(amplitude, phase, f_hz, rows[i : i + 1], others, enough)[0] < enough:
            kept[count], count = row, count + 1
    return kept[:count]


@kernel
def _match(weight: Array, difference: Array, f_hz: Array) -> float:
    """Maximize the overlap over time: from a straight-line fit of the phase, by Newton's method."""
    share = weight / weight.sum()
    f = f_hz - np.sum(share * f_hz)
    slope = np.sum(share * f * difference) / max(np.sum(share * f * f), 1e-30)
    left = difference - np.sum(share * difference) - slope * f
    if np.sum(share * left * left) > _HOPELESS_VARIANCE:
        return 0.0
    best = 0.0
    for _ in range(3):
        terms = weight * np.exp(1j * left)
        z0, z1, z2 = terms.sum(), np.sum(terms * f), np.sum(terms * f * f)
        best = max(best, abs(z0))
        bend = (z0.conjugate() * z2).real - abs(z1) ** 2
        if bend <= 0:
            break
        left -= (z0.conjugate() * z1).imag / bend * f
    return best

"""Stochastic placement: keep each random template that no kept one matches well enough.

The range of chirp mass is filled strip by strip. Matches are worked out from coarse waveforms, and
only with the kept templates that lie nearest in phase and amplitude.
"""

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
"""A body lighter than this is given a neutron star's range of spin."""
_STRIP_RATIO = 1.1
"""The largest ratio of the chirp masses at the two ends of a strip."""
_BATCH = 1000
"""The fewest templates that are drawn at once."""
_INHERITED = 2000
"""Templates of earlier strips are kept for comparison while they are among this many latest."""
_POINTS = 128
"""The frequencies of each coarse waveform."""
_NEIGHBOURS = 48
_DIMENSIONS = 6
"""A draw is matched with that many neighbours, the nearest along this many principal axes.

These are choices for speed. To miss a neighbour adds a template, and leaves no hole.
"""
_HOPELESS_VARIANCE = 3.0
"""Past this variance of the phase difference, a coarse grid could alias it into a false match."""
_OVERSHOOT = 0.03
"""Draws reach this far past each boundary and are moved onto it, or edges would be thin."""


@dataclass(frozen=True)
class _Templates:
    """Templates with their coarse waveforms, whitened and of unit norm."""

    bank: Bank
    amplitude: Array
    phase: Array
    frequencies_hz: Array

    def __len__(self) -> int:
        return len(self.bank)

    def take(self, rows: Array | slice) -> "_Templates":
        return _Templates(
            self.bank.take(rows), self.amplitude[rows], self.phase[rows], self.frequencies_hz
        )

    def joined(self, other: "_Templates") -> "_Templates":
        return _Templates(
            Bank.concatenate([self.bank, other.bank]),
            np.vstack([self.amplitude, other.amplitude]),
            np.vstack([self.phase, other.phase]),
            self.frequencies_hz,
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

    def draw(strip: tuple[float, float], count: int) -> _Templates:
        bank = draw_binaries(region, rng, count, strip).starting_from(whitening.f_lower_hz)
        if settings.approximant:
            bank = bank.with_approximant(settings.approximant)
        coarse = coarse_waveforms(bank, points=_POINTS)
        weights = whitening.weights(coarse.frequencies_hz)
        amplitude = unit_amplitudes(coarse, np.arange(count), weights)
        if not np.all(amplitude.any(axis=1)):
            raise InputError(
                f"templates of chirp mass {strip[1]:.0f} end below the lower frequency"
            )
        return _Templates(bank, amplitude, coarse.phase, coarse.frequencies_hz)

    ends = np.array([region.min_mass, region.max_mass])
    strips = _strips(*(chirp_masses or chirp_mass(ends, ends)))
    placed: list[Bank] = []
    kept = draw(strips[0], _BATCH).take(slice(0))  # Empty, with the right columns.
    for strip in progress(strips, len(strips), "placing templates"):
        inherited = len(kept)
        drawn = added = 0
        while True:
            # Each batch pays for a tree of all that is kept, so batches grow with that.
            proposals = draw(strip, max(_BATCH, len(kept) // 8))
            new = _uncovered(proposals, kept, settings.minimal_match)
            kept = kept.joined(new)
            drawn += len(proposals)
            added += len(new)
            # The rate is judged on enough draws to expect ten new templates when it is reached.
            if drawn >= 10 / settings.uncovered:
                if added <= settings.uncovered * drawn:
                    break
                drawn = added = 0
        placed.append(kept.bank.take(slice(inherited, None)))
        # Heavy templates match across several strips; light ones do not, and are many.
        forgotten = min(inherited, max(0, len(kept) - _INHERITED))
        kept = kept.take(slice(forgotten, None))
    bank = Bank.concatenate(placed)
    return bank.take(np.argsort(chirp_mass(bank.mass1, bank.mass2)))


def draw_binaries(
    region: Region, rng: np.random.Generator, count: int, mchirp: tuple[float, float]
) -> Bank:
    """Return random binaries, uniform in the logarithms of chirp mass and mass ratio."""

    def uniform(*shape: int) -> Array:
        return rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, shape).clip(0, 1)

    chirp = mchirp[0] * (mchirp[1] / mchirp[0]) ** uniform(count)
    # At each chirp mass, the lightest and the heaviest body allowed both limit the mass ratio.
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
    return Bank.from_columns(
        {"mass1": masses[0], "mass2": masses[1], "spin1z": spins[0], "spin2z": spins[1]}
    )


def _strips(low: float, high: float) -> list[tuple[float, float]]:
    """Divide the range of chirp mass into parts in which one metric serves."""
    edges = np.geomspace(low, high, int(np.log(high / low) / np.log(_STRIP_RATIO)) + 2).tolist()
    return list(pairwise(edges))


def _uncovered(proposals: _Templates, kept: _Templates, minimal_match: float) -> _Templates:
    """Return the proposals that neither a kept template nor an earlier new one matches."""
    both = kept.joined(proposals)
    first = len(kept)
    f = proposals.frequencies_hz
    power = np.mean(proposals.amplitude**2, axis=0)
    points = np.hstack([phase_coordinates(both.phase, f, power), both.amplitude])
    centred = points[first:] - points[first:].mean(axis=0)
    points = points @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -_DIMENSIONS:]

    rows = np.arange(first, len(both))
    if len(kept) > 0:
        places = np.arange(min(_NEIGHBOURS, len(kept))) + 1
        _, nearest = KDTree(points[:first]).query(points[rows], places)
        matches = best_matches(both.amplitude, both.phase, f, rows, nearest, minimal_match)
        rows = rows[matches < minimal_match]
    new = _first_come(both.amplitude, both.phase, f, rows, points, _NEIGHBOURS, minimal_match)
    return both.take(new)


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
            if weight.sum() > best[i]:  # The match if the phases agreed, which it cannot exceed.
                best[i] = max(best[i], _match(weight, phase[row] - phase[other], f_hz))
                if best[i] >= enough:
                    break
    return best


@kernel
def _first_come(
    amplitude: Array,
    phase: Array,
    f_hz: Array,
    rows: Array,
    points: Array,
    most: int,
    enough: float,
) -> Array:
    """Return those `rows` that no earlier kept one matches, of the `most` nearest in `points`."""
    kept = np.empty(len(rows), np.int64)
    count = 0
    distances = np.empty(most + 1)
    nearest = np.empty((1, most + 1), np.int64)
    for i, row in enumerate(rows):
        known = 0
        for other in kept[:count]:
            distance = 0.0
            for axis in range(points.shape[1]):
                distance += (points[row, axis] - points[other, axis]) ** 2
            # An insertion sort, in which what falls off the end lands in the one spare place.
            place = known
            while place and distances[place - 1] > distance:
                distances[place] = distances[place - 1]
                nearest[0, place] = nearest[0, place - 1]
                place -= 1
            distances[place] = distance
            nearest[0, place] = other
            known = min(known + 1, most)
        others = nearest[:, :known].copy()
        if best_matches(amplitude, phase, f_hz, rows[i : i + 1], others, enough)[0] < enough:
            kept[count] = row
            count += 1
    return kept[:count]


@kernel
def _match(weight: Array, difference: Array, f_hz: Array) -> float:
    """Maximize the overlap over time: from a straight-line fit of the phase, by Newton's method.

    The overlap is z0 = sum(weight exp(i (difference - x f))), where x is 2 pi times the shift in
    time. With z1 and z2 the same sum with the factors f and f^2, a step towards the largest
    |z0|^2 is

        dx = Im(conj(z0) z1) / (Re(conj(z0) z2) - |z1|^2).
    """
    share = weight / weight.sum()
    f = f_hz - np.sum(share * f_hz)
    slope = np.sum(share * f * difference) / max(np.sum(share * f * f), 1e-30)
    left = difference - np.sum(share * difference) - slope * f
    if np.sum(share * left * left) > _HOPELESS_VARIANCE:
        return 0.0
    best = 0.0
    for _ in range(3):
        terms = weight * np.exp(1j * left)
        z0 = terms.sum()
        z1 = np.sum(terms * f)
        z2 = np.sum(terms * f * f)
        best = max(best, abs(z0))
        bend = (z0.conjugate() * z2).real - abs(z1) ** 2
        if bend <= 0:
            break
        left -= (z0.conjugate() * z1).imag / bend * f
    return best

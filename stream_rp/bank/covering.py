"""Which of some waveforms no template matches, from their coarse amplitudes and phases.

A group's mismatches are about squared distances in a few principal axes of its phases (Roulet et
al. 2019, arXiv:1904.01683). Those axes tell which templates are a waveform's neighbours. The match
itself is then summed over frequency, since that distance overstates it where a merger is in band.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stream_rp.bank.coarse import coarse_waveforms
from stream_rp.bank.grouping import phase_coordinates, unit_amplitudes
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import inlined, kernel
from stream_rp.noise.whitening import Whitening

_DIMENSIONS = 6
_NEIGHBOURS = (1, 6, 40)
"""A waveform is matched with so many neighbours, in turn, the nearest along that many axes.

These are choices for speed. To miss a neighbour adds a template, and leaves no hole.
"""
_HOPELESS_VARIANCE = 3.0
"""Past this variance of the phase difference, a coarse grid could alias it into a false match."""


@dataclass(frozen=True)
class Shapes:
    """(waveforms, frequencies) whitened amplitudes of unit norm, and unwrapped phases."""

    amplitude: Array
    phase: Array

    @classmethod
    def of(cls, bank: Bank, whitening: Whitening, frequencies_hz: Array) -> "Shapes":
        """Make the waveforms of a bank, at frequencies that are evenly spaced in the logarithm."""
        coarse = coarse_waveforms(bank, frequencies_hz)
        weights = whitening.weights(frequencies_hz)
        return cls(unit_amplitudes(coarse, np.arange(len(bank)), weights), coarse.phase)

    @classmethod
    def concatenate(cls, parts: Sequence["Shapes"]) -> "Shapes":
        """Return the waveforms of all."""
        return cls(np.vstack([p.amplitude for p in parts]), np.vstack([p.phase for p in parts]))

    def __len__(self) -> int:
        return len(self.phase)

    def take(self, rows: Array | slice) -> "Shapes":
        """Return some of the waveforms."""
        return Shapes(self.amplitude[rows], self.phase[rows])


class Cover:
    """A growing set of templates, all of which resemble the `typical` waveforms."""

    def __init__(self, typical: Shapes, frequencies_hz: Array) -> None:
        self._f = frequencies_hz
        self.power = np.mean(typical.amplitude**2, axis=0)
        """The share of SNR squared at each frequency."""
        to_coordinates = phase_coordinates(np.eye(len(self._f)), self._f, self.power)
        points = np.hstack([typical.phase @ to_coordinates, typical.amplitude])
        points -= points.mean(axis=0)
        axes = np.linalg.eigh(points.T @ points).eigenvectors[:, -_DIMENSIONS:]
        self._by_phase = to_coordinates @ axes[: len(self._f)]
        self._by_amplitude = axes[len(self._f) :]
        self._templates = typical.take(slice(0))
        self._tree = KDTree(np.empty((0, _DIMENSIONS)))

    def __len__(self) -> int:
        return len(self._templates)

    def add(self, shapes: Shapes) -> None:
        """Take templates as they are."""
        self._templates = Shapes.concatenate([self._templates, shapes])
        points = np.vstack([self._tree.data, self._points(shapes)])
        self._tree = KDTree(points, balanced_tree=False)

    def missed(self, shapes: Shapes, match: float, *, quickly: bool = False) -> Array:
        """Return the rows that no template matches so well. `quickly` may return some more."""
        rows = np.arange(len(shapes))
        points = self._points(shapes)
        templates = self._templates.amplitude, self._templates.phase
        tried = 0
        for count in _NEIGHBOURS[:-1] if quickly else _NEIGHBOURS:
            places = np.arange(tried, min(count, len(self))) + 1
            if len(places) and len(rows):
                _, nearest = self._tree.query(points[rows], places)
                own = shapes.amplitude, shapes.phase
                rows = rows[~_are_matched(own, rows, templates, nearest, self._f, match)]
            tried = count
        return rows

    def extend(self, shapes: Shapes, match: float) -> Array:
        """Take each waveform that no template matches, in their order. Return the rows taken."""
        rows = self.missed(shapes, match)
        points = self._points(shapes)
        rows = _first_come((shapes.amplitude, shapes.phase), rows, points, self._f, match)
        self.add(shapes.take(rows))
        return rows

    def _points(self, shapes: Shapes) -> Array:
        return np.asarray(shapes.phase @ self._by_phase + shapes.amplitude @ self._by_amplitude)


@kernel
def _are_matched(
    waveforms: tuple[Array, Array],
    rows: Array,
    templates: tuple[Array, Array],
    neighbours: Array,
    f_hz: Array,
    enough: float,
) -> Array:
    """Tell, for some rows of the amplitudes and phases, whether one of its neighbours matches."""
    matched = np.zeros(len(rows), np.bool_)
    room = np.empty((2, len(f_hz)))
    for i, row in enumerate(rows):
        for other in neighbours[i]:
            for k in range(len(f_hz)):
                room[0, k] = waveforms[0][row, k] * templates[0][other, k]
                room[1, k] = waveforms[1][row, k] - templates[1][other, k]
            if _reaches(room, f_hz, enough):
                matched[i] = True
                break
    return matched


@kernel
def _first_come(
    waveforms: tuple[Array, Array], rows: Array, points: Array, f_hz: Array, enough: float
) -> Array:
    """Return those `rows` that no earlier kept one matches, of the nearest in `points`."""
    most = _NEIGHBOURS[-1]
    kept = np.empty(len(rows), np.int64)
    count = 0
    distances = np.empty(most + 1)
    nearest = np.empty((1, most + 1), np.int64)
    for i, row in enumerate(rows):
        known = 0
        for other in kept[:count]:
            distance = 0.0
            for axis in range(_DIMENSIONS):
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
        if not _are_matched(waveforms, rows[i : i + 1], waveforms, others, f_hz, enough)[0]:
            kept[count] = row
            count += 1
    return kept[:count]


@inlined
def _reaches(room: Array, f_hz: Array, enough: float) -> bool:
    """Tell whether an overlap is `enough` at the best time. `room` has its weights and phases.

    The overlap is z0 = sum(weight exp(i (phase - x f))), where x is 2 pi times the shift in time.
    It starts from a straight-line fit of the phase. With z1 and z2 the same sum with the factors f
    and f^2, a step of Newton's method towards the largest |z0|^2 is

        dx = Im(conj(z0) z1) / (Re(conj(z0) z2) - |z1|^2).
    """
    total = by_f = by_ff = by_phase = by_f_phase = 0.0
    for k in range(len(f_hz)):
        total += room[0, k]
        by_f += room[0, k] * f_hz[k]
        by_ff += room[0, k] * f_hz[k] ** 2
        by_phase += room[0, k] * room[1, k]
        by_f_phase += room[0, k] * room[1, k] * f_hz[k]
    if total < enough:  # This is the match if the phases agree.
        return False
    mean_hz = by_f / total
    slope = (by_f_phase - mean_hz * by_phase) / max(by_ff - mean_hz * by_f, 1e-30)
    variance = 0.0
    for k in range(len(f_hz)):
        room[1, k] -= by_phase / total + slope * (f_hz[k] - mean_hz)
        variance += room[0, k] * room[1, k] ** 2
    # cos(x) is at least 1 - x^2 / 2, which settles most cases.
    if total - variance / 2 >= enough:
        return True
    if variance > _HOPELESS_VARIANCE:
        return False

    shift = 0.0
    for _ in range(3):
        z0 = z1 = z2 = 0j
        for k in range(len(f_hz)):
            f = f_hz[k] - mean_hz
            angle = np.float32(room[1, k] - shift * f)
            term = room[0, k] * complex(np.cos(angle), np.sin(angle))
            z0 += term
            z1 += term * f
            z2 += term * f * f
        bend = (z0.conjugate() * z2).real - abs(z1) ** 2
        if abs(z0) >= enough or bend <= 0:
            break
        step = (z0.conjugate() * z1).imag / bend
        shift += step
        if abs(z0) ** 2 + 2 * bend * step**2 < enough**2:  # Twice what the step should gain.
            break
    return abs(z0) >= enough

"""Placement: keep each random binary that no template matches, until nearly all are matched.

The range of chirp mass is filled strip by strip. A complete bank takes about a hundred draws for
each template, too many to make their waveforms. But within a strip, amplitude and phase are nearly
polynomials in the masses and spins. Only a draw that such a fit leaves in doubt gets its waveform.
"""

import itertools
import math

import numpy as np

from stream_rp.bank.coarse import coarse_frequencies
from stream_rp.bank.covering import Cover, Shapes
from stream_rp.bank.grouping import phase_coordinates
from stream_rp.bank.region import Kind, kinds_in
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, Work, silent
from stream_rp.errors import InputError
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import PlacementSettings, Region

_STRIP_RATIO = 1.1
"""The largest ratio of the chirp masses at the two ends of a strip."""
_INHERITED = 2000
"""A strip's draws meet so many templates beyond each of its ends, since heavy ones reach far."""
_FIRST_DRAWS = 1500
"""The draws that a strip begins with. They give its principal axes, and the fit."""
_PIECE = 4000
_MOST_PIECES = 64
"""Draws are made in pieces of that size. A batch has enough of them to expect one piece of new."""
_DEGREE = 5
_POWERS = np.array(
    [p for p in itertools.product(range(_DEGREE + 1), repeat=4) if sum(p) <= _DEGREE]
)
_DRAWS_PER_TERM = 3
_TRUSTED_QUANTILE = 0.8
"""A fit is taken to be off by this quantile of its errors, all of it in the worst direction."""


def place_bank(
    region: Region,
    whitening: Whitening,
    settings: PlacementSettings,
    *,
    chirp_masses: tuple[float, float] | None = None,
    start: Bank | None = None,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> Bank:
    """Place templates until, in every strip, few enough of the draws are new.

    The result has the rows of `start`, and then the new ones by chirp mass.
    """
    strips = [
        _Strip(kind, ends, whitening, settings)
        for kind in kinds_in(region)
        for ends in _divide(*np.clip(kind.chirp_masses, *(chirp_masses or (0, math.inf))))
    ]
    rng = np.random.default_rng(settings.seed)
    given = [] if start is None else [start]
    placed: list[Bank] = []
    work = Work("placing templates", len(strips), "ranges of chirp mass", is_even=False)
    for strip in progress(strips, work):
        placed += strip.fill([*given, *placed], rng, mapper)
    new = Bank.concatenate(placed)
    return Bank.concatenate([*given, new.take(np.argsort(chirp_mass(new.mass1, new.mass2)))])


def _divide(low: float, high: float) -> list[tuple[float, float]]:
    """Divide a range of chirp mass into parts in which one set of axes serves."""
    count = math.ceil(np.log(high / low) / np.log(_STRIP_RATIO))
    return list(itertools.pairwise(np.geomspace(low, high, count + 1).tolist()))


class _Strip:
    """The binaries of one kind, between two chirp masses."""

    def __init__(
        self,
        kind: Kind,
        chirps: tuple[float, float],
        whitening: Whitening,
        settings: PlacementSettings,
    ) -> None:
        self._kind = kind
        self._chirps = chirps
        self._whitening = whitening
        self._settings = settings
        self._f = coarse_frequencies(whitening.f_lower_hz)

    def fill(self, earlier: list[Bank], rng: np.random.Generator, mapper: Mapper) -> list[Bank]:
        """Return the templates that the strip needs besides the `earlier` ones."""
        match = self._settings.minimal_match
        uncovered = self._settings.uncovered
        first = self._draw(rng, _FIRST_DRAWS)
        shapes = self._shapes(first)
        cover = Cover(shapes, self._f)
        fit = _Fit(first, shapes, self._f, cover.power)
        if earlier:
            cover.add(self._shapes(self._nearby(Bank.concatenate(earlier))))
        placed = [first.take(cover.extend(shapes, match))]

        def doubtful(own_rng: np.random.Generator) -> tuple[Bank, Shapes]:
            draws = self._draw(own_rng, _PIECE)
            draws = draws.take(fit.doubtful(draws, cover, match))
            exact = self._shapes(draws)
            rows = cover.missed(exact, match)
            return draws.take(rows), exact.take(rows)

        drawn = _FIRST_DRAWS
        added = len(placed[0])
        # The last share is judged on enough draws to expect ten new templates if it is too high.
        while added > uncovered * drawn or drawn < 10 / uncovered:
            pieces = int(np.clip(drawn / max(added, 1) / 2, 2, _MOST_PIECES))
            pieces = min(pieces, 2 + len(cover) // 100)
            banks, parts = zip(*mapper(doubtful, rng.spawn(pieces)), strict=True)
            new = cover.extend(Shapes.concatenate(parts), match)
            placed.append(Bank.concatenate(banks).take(new))
            if drawn >= 10 / uncovered or added > 10:
                drawn = added = 0
            drawn += pieces * _PIECE
            added += len(new)
        return placed

    def _draw(self, rng: np.random.Generator, count: int) -> Bank:
        bank = self._kind.draw(rng, count, self._chirps).starting_from(self._whitening.f_lower_hz)
        specs = self._settings.approximant
        return bank.with_approximant(specs) if specs else bank

    def _shapes(self, bank: Bank) -> Shapes:
        shapes = Shapes.of(bank.starting_from(self._f[0]), self._whitening, self._f)
        if not np.all(shapes.amplitude.any(axis=1)):
            raise InputError(
                f"templates of chirp mass {self._chirps[1]:.0f} end below the lower frequency"
            )
        return shapes

    def _nearby(self, bank: Bank) -> Bank:
        chirps = chirp_mass(bank.mass1, bank.mass2)
        order = np.argsort(chirps)
        low, high = np.searchsorted(chirps[order], self._chirps)
        return bank.take(order[max(low - _INHERITED, 0) : high + _INHERITED])


class _Fit:
    """A strip's amplitudes and phases as polynomials, one for each waveform model."""

    def __init__(self, bank: Bank, shapes: Shapes, frequencies_hz: Array, power: Array) -> None:
        variables = _variables(bank)
        self._middle = variables.mean(axis=1, keepdims=True)
        self._scale = 2 * variables.std(axis=1, keepdims=True) + 1e-9
        self._models: dict[str, tuple[Array, float]] = {}
        """Each one's coefficients, and its error in units of sqrt(2 mismatch)."""
        # Each phase has a constant and a time of its own, which need not be smooth.
        free = np.column_stack([np.ones(len(power)), frequencies_hz])
        line = np.linalg.pinv(free * np.sqrt(power)[:, None]) * np.sqrt(power)
        values = np.hstack([shapes.amplitude, shapes.phase - shapes.phase @ line.T @ free.T])
        for name in np.unique(bank.approximant).tolist():
            rows = np.flatnonzero(bank.approximant == name)
            if len(rows) < _DRAWS_PER_TERM * len(_POWERS):
                continue
            terms = self._terms(bank.take(rows))
            held_out = len(rows) // 8
            coefficients = np.linalg.lstsq(terms[held_out:], values[rows[held_out:]], 1e-9)[0]
            amplitude, phase = np.hsplit(
                terms[:held_out] @ coefficients - values[rows[:held_out]], 2
            )
            errors = np.hstack([amplitude, phase_coordinates(phase, frequencies_hz, power)])
            error = np.quantile(np.linalg.norm(errors, axis=1), _TRUSTED_QUANTILE)
            self._models[name] = coefficients, float(error)

    def doubtful(self, draws: Bank, cover: Cover, match: float) -> Array:
        """Tell which of the draws may be matched by no template."""
        doubtful = np.ones(len(draws), bool)
        for name, (coefficients, error) in self._models.items():
            radius = np.sqrt(2 * (1 - match)) - error
            if radius > 0:
                rows = np.flatnonzero(draws.approximant == name)
                terms = self._terms(draws.take(rows))
                amplitude, phase = (terms @ half for half in np.hsplit(coefficients, 2))
                amplitude /= np.linalg.norm(amplitude, axis=1, keepdims=True)
                missed = cover.missed(Shapes(amplitude, phase), 1 - radius**2 / 2, quickly=True)
                doubtful[np.delete(rows, missed)] = False
        return doubtful

    def _terms(self, bank: Bank) -> Array:
        scaled = (_variables(bank) - self._middle) / self._scale
        powers = np.ones((_DEGREE + 1, *scaled.shape))
        for degree in range(_DEGREE):
            powers[degree + 1] = powers[degree] * scaled
        terms = np.empty((len(_POWERS), len(bank)))
        for term, (a, b, c, d) in zip(terms, _POWERS, strict=True):
            np.multiply(powers[a, 0] * powers[b, 1], powers[c, 2] * powers[d, 3], out=term)
        return terms.T


def _variables(bank: Bank) -> Array:
    """Return the fit's variables. The first is the leading post-Newtonian term of the phase."""
    leading = chirp_mass(bank.mass1, bank.mass2) ** (-5 / 3)
    return np.array([leading, np.log(bank.mass1 / bank.mass2), bank.spin1z, bank.spin2z])

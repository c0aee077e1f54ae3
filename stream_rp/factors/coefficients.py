"""The choice of the few time-frequency cells that a group's chirps pass through."""

from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.factors.model import HOPS_PER_TRANSFORM, SPARE_ROWS
from stream_rp.factors.windows import Cells

ROUNDING_ERROR = 1e-4
"""The share of a template's power that `as_integers` may change. It is about half of that."""
_FIRST_TRY = 2.0
"""The energy that is dropped at first, in units of the least budget."""
_GOOD_ENOUGH = 0.8
_ATTEMPTS = 8
"""The selection ends when the worst template uses that share of its budget, or after this many."""
KEYS_PER_WINDOW = 1 << 32
"""More than a window has bins, so that a window and a bin fit into one sortable number."""
SHIFTS = np.exp(2j * np.pi * np.arange(HOPS_PER_TRANSFORM) / HOPS_PER_TRANSFORM).astype("c8")
"""By a bin's remainder, the phase of a shift in time by one hop."""


@dataclass(frozen=True)
class Selection:
    """The kept cells, and each template's squared norm in all, the kept and the dropped cells."""

    cells: Cells
    """They are sorted by bin, and then by window."""
    whole: Array
    kept: Array
    dropped: Array


def select_cells(cells: Cells, q: Array, budgets: Array) -> Selection:
    """Drop the faintest cells while each template's squared error stays within its budget."""
    ascending = np.sort(cells.energy)
    cumulative = np.cumsum(ascending, dtype=np.float64)
    norms = _Norms(cells, q)

    # The energy only estimates each template's error, so search for how much of it can be dropped.
    # That allowance lies between the most that fits and the least that fails.
    level = 0.0
    dropped = np.zeros(len(q))
    fits = 0.0
    fails = np.inf
    allowance = _FIRST_TRY * budgets.min()
    for _ in range(_ATTEMPTS):
        trial = float(ascending[np.searchsorted(cumulative[:-1], allowance)])
        errors = norms.below(trial)
        used = float(np.max(errors / budgets))
        if used <= 1:
            fits = allowance
            level = trial
            dropped = errors
            if used >= _GOOD_ENOUGH:
                break
        else:
            fails = allowance
        allowance *= 0.9 / max(used, 0.1)  # Aims at 90% of the budget, in a bounded step.
        if not fits < allowance < fails:
            allowance = (fits + fails) / 2
    whole = norms.below(np.inf)
    kept = np.flatnonzero(cells.energy >= level)
    return Selection(
        cells=cells.take(kept[np.argsort(cells.bins[kept].astype(np.uint16), kind="stable")]),
        whole=whole,
        kept=whole - dropped - norms.across(level),
        dropped=dropped,
    )


def as_integers(values: Array, norms: Array) -> tuple[Array, Array]:
    """Return a group's `coefficients` and `cell_units`, given (cells, r) surrogates.

    They are divided by their `norms`, so that all share the error of rounding evenly.
    """
    # With the cells along the rows, their largest parts are quick to find.
    floats = np.divide(values.view(np.float32).T, np.repeat(norms, 2)[:, None], order="C")
    units = np.abs(floats).max(axis=0) / np.iinfo(np.int8).max + np.finfo(np.float32).tiny
    integers = np.zeros((len(values) + SPARE_ROWS, len(floats)), np.int8)
    integers[: len(values)] = np.rint(floats / units).astype(np.int8).T
    return integers, units


class _Norms:
    """The squared norms of the templates that `q` rebuilds from some of the cells.

    Windows overlap their neighbours, which lie one hop, a third of a transform, away. With c_p(k)
    the template's value in window p and bin k, the squared norm is

        sum_pk |c_p(k)|^2 + 2 Re sum_pk conj(c_p(k)) exp(2 pi i k / 3) c_(p+1)(k).
    """

    def __init__(self, cells: Cells, q: Array) -> None:
        self._cells = cells
        self._q = q
        keys = cells.lags.astype(np.int64) * KEYS_PER_WINDOW + cells.bins
        earlier = np.searchsorted(keys, keys + KEYS_PER_WINDOW).clip(max=len(keys) - 1)
        later = np.flatnonzero(keys[earlier] == keys + KEYS_PER_WINDOW)
        self._pairs = np.array([later, earlier[later]])
        self._fainter = np.minimum(*cells.energy[self._pairs])
        self._brighter = np.maximum(*cells.energy[self._pairs])
        self._level = 0.0
        self._norms = np.zeros(len(q))

    def below(self, level: float) -> Array:
        """Return them for the cells whose energy is below `level`, from those of the last call."""
        low, high = sorted((self._level, level))
        energy = self._cells.energy
        values = self._cells.values.compress((low <= energy) & (energy < high), axis=0)
        overlaps = self._overlaps((low <= self._brighter) & (self._brighter < high))
        change = self._of(values.view(np.float32).T @ values.view(np.float32) + overlaps)
        self._norms = self._norms + (change if level > self._level else -change)
        self._level = level
        return self._norms

    def across(self, level: float) -> Array:
        """Return what is added by the overlaps of cells below `level` with cells above it."""
        return self._of(self._overlaps((self._fainter < level) & (level <= self._brighter)))

    def _overlaps(self, chosen: Array) -> Array:
        """Return the (2 r, 2 r) sums of products of real and imaginary parts, for some pairs."""
        later, earlier = self._pairs.compress(chosen, axis=1)
        values = self._cells.values
        partners = values.take(earlier, axis=0)
        partners *= 2 * SHIFTS[self._cells.bins[later] % HOPS_PER_TRANSFORM, None]
        return np.asarray(values.take(later, axis=0).view(np.float32).T @ partners.view(np.float32))

    def _of(self, parts: Array) -> Array:
        """Return Re(q G q^H) for each row q, given such sums for G = sum(left conj(right))."""
        gram = parts[::2, ::2] + parts[1::2, 1::2] + 1j * (parts[1::2, ::2] - parts[::2, 1::2])
        products = (self._q @ gram).view(np.float32)
        return np.asarray(np.einsum("ij,ij->i", products, self._q.view(np.float32)), float)

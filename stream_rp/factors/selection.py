"""The projection: which time-frequency cells to keep, and what dropping the others costs."""

from dataclasses import dataclass

import numpy as np

from stream_rp.arrays import Array
from stream_rp.factors.layout import HOPS_PER_TRANSFORM
from stream_rp.factors.transform import Cells

_NEGLIGIBLE = 1e-2
"""The share of the budget that is dropped unseen, to make the search cheap."""
_NARROW_WEIGHT = 30.0
"""Before the last window a chirp fills few bins. Dropping those at the edges makes the SNR ripple
with the signal's place in the stride, which costs more than their energy says."""
_GOOD_ENOUGH = 0.8
_ATTEMPTS = 8


@dataclass(frozen=True)
class Selection:
    """The kept cells, with three squared norms for each template."""

    cells: Cells
    whole: Array
    kept: Array
    dropped: Array


def select_cells(cells: Cells, q: Array, budgets: Array) -> Selection:
    """Drop the faintest cells while each template's squared error stays within its budget."""
    # A faint surrogate may be much of one outlying template, so each counts by its largest weight.
    energy = cell_energy(cells, np.max(np.abs(q), axis=0) ** 2)
    energy[cells.lags > 0] *= _NARROW_WEIGHT
    ascending = np.sort(energy)
    cumulative = np.cumsum(ascending, dtype=np.float64)

    def level(allowance: float) -> float:
        return float(ascending[np.searchsorted(cumulative[:-1], allowance)])

    visible = energy >= level(_NEGLIGIBLE * budgets.min())
    cells, energy = cells.take(visible), energy[visible]
    keep, dropped = np.ones(len(energy), bool), np.zeros(len(q))
    # The ranking only estimates each template's error, so search for how far it can be followed.
    fits, fails, allowance = 0.0, np.inf, 2 * budgets.min()
    for _ in range(_ATTEMPTS):
        trial = energy >= level(allowance)
        errors = squared_norms(cells.take(~trial), q)
        used = float(np.max(errors / budgets))
        if used <= 1:
            fits, keep, dropped = allowance, trial, errors
            if used >= _GOOD_ENOUGH:
                break
        else:
            fails = allowance
        allowance *= 0.9 / max(used, 0.1)
        if not fits < allowance < fails:
            allowance = (fits + fails) / 2
    chosen = cells.take(keep)
    return Selection(chosen, squared_norms(cells, q), squared_norms(chosen, q), dropped)


def cell_energy(cells: Cells, weights: Array) -> Array:
    """Return each cell's squared value, summed over the surrogates with the given weights."""
    return np.asarray(np.square(cells.values.view(np.float32)) @ np.repeat(weights, 2))


def squared_norms(cells: Cells, q: Array) -> Array:
    """Return the squared norm of each template that `q` rebuilds from the cells.

    Windows overlap their neighbours, which lie one hop, a third of a transform, away.
    """
    keys = (cells.lags.astype(np.int64) << 32) + cells.bins
    earlier = np.searchsorted(keys, keys + (1 << 32)).clip(max=len(keys) - 1)
    paired = np.flatnonzero(keys[earlier] == keys + (1 << 32))
    shift = np.exp(2j * np.pi * cells.bins[paired] / HOPS_PER_TRANSFORM).astype(np.complex64)
    partners = cells.values.copy()
    partners[paired] += 2 * shift[:, None] * cells.values[earlier[paired]]
    gram = cells.values.T @ partners.conj()
    return np.asarray(np.sum((q @ gram) * q.conj(), axis=1).real, np.float64)

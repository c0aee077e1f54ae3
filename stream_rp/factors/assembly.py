"""From a group's QB factorization to everything that the engine needs to search with it."""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.factors.coarse import CoarseMatrix
from stream_rp.factors.layout import transform_s
from stream_rp.factors.model import CHISQ_BANDS, SPARE_ROWS, Group, GroupPlan
from stream_rp.factors.sampling import choose_sampling
from stream_rp.factors.screening import choose_screen
from stream_rp.factors.selection import cell_energy, select_cells
from stream_rp.factors.transform import window_transforms
from stream_rp.noise.whitening import Whitening, cell_edges
from stream_rp.projection.qb import BoundedQB
from stream_rp.settings import FactorSettings

RANK_SHARE = 0.7
"""The part of a template's allowed residual that the low rank may use."""
_ACCOUNTED_SHARE = 0.82
"""The part that rank and projection may use together. The rest covers interpolation and ripple."""


def assemble_group(
    plan: GroupPlan,
    matrix: CoarseMatrix,
    qb: BoundedQB,
    whitening: Whitening,
    settings: FactorSettings,
) -> Group:
    """Project the surrogates, normalize the rebuilt templates, and tabulate their power."""
    cells = window_transforms(qb.q.conj().T @ matrix.smooth, plan, whitening, settings)
    selection = select_cells(cells, qb.q, _ACCOUNTED_SHARE * settings.residual - qb.residuals)
    kept = selection.cells.take(np.argsort(selection.cells.bins, kind="stable"))
    bins = int(kept.bins[-1]) + 1
    energy = cell_energy(kept, np.ones(qb.rank))
    power = np.square(np.abs(matrix.rows))
    edges, band_power = _chisq_bands(power, plan.grid_hz * transform_s(settings), bins)
    in_reach = selection.whole / np.sum(np.abs(qb.q @ qb.b) ** 2, axis=1)
    step = np.abs(kept.values).max(axis=0) / np.iinfo(np.int16).max + np.finfo(np.float32).tiny
    q = np.ascontiguousarray(qb.q * step / np.sqrt(selection.kept)[:, None], np.complex64)
    coefficients = np.rint((kept.values / step).view(np.float32)).astype(np.int16)
    sampling, norms = choose_sampling(power, plan.grid_hz), np.linalg.norm(qb.b, axis=1) / step
    return Group(
        plan=plan,
        q=q,
        coefficients=np.pad(coefficients, ((0, SPARE_ROWS), (0, 0))),
        lags=kept.lags.astype(np.int32),
        bin_starts=np.searchsorted(kept.bins, np.arange(bins + 1)).astype(np.int32),
        sigmasq=matrix.sigmasq,
        snr_loss=(1 - np.sqrt(1 - qb.residuals - selection.dropped)).astype(np.float32),
        look_ahead_loss=(1 - np.sqrt(in_reach.clip(max=1))).astype(np.float32),
        band_edges=edges,
        band_power=band_power,
        lag_power=np.bincount(kept.lags, energy) / energy.sum(),
        spectrum=(np.bincount(kept.bins, energy) / energy.sum()).astype(np.float32),
        sampling=sampling,
        screen=choose_screen(q, norms, power, plan.grid_hz, sampling.rate_hz),
    )


def _chisq_bands(power: Array, grid_bins: Array, bins: int) -> tuple[Array, Array]:
    """Return band edges at whole bins, and the share of power that each band really holds."""
    cells = cell_edges(grid_bins) + 0.5
    cumulative = np.pad(np.cumsum(power, axis=1, dtype=np.float64), ((0, 0), (1, 0)))
    cumulative /= cumulative[:, -1:]
    # Laying the rows end to end lets one interpolation serve them all.
    row = np.arange(len(power))[:, None]
    stacked, span = (cumulative + 2 * row).ravel(), cells[-1] + bins
    position = (cells + span * row).ravel()
    quantiles = np.arange(1, CHISQ_BANDS) / CHISQ_BANDS
    inner = np.rint(np.interp(quantiles + 2 * row, stacked, position) - span * row).clip(0, bins)
    below = np.interp(inner.clip(cells[0], cells[-1]) + span * row, position, stacked) - 2 * row
    edges = np.pad(inner, ((0, 0), (1, 0)))
    shares = np.diff(below, axis=1, prepend=0, append=1)
    return edges.astype(np.uint16), shares.astype(np.float32)

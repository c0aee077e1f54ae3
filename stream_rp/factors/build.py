"""Factorization of a bank: from nothing, or for a new PSD from the present factors.

Each group goes through three steps. Its templates are made on a coarse grid (planning.py), that
matrix is factorized as Q B (projection/qb.py), and the surrogates B become time-frequency
coefficients (coefficients.py). The last two share the error that the tolerance allows.

For a new PSD the templates are made again, and B is recomputed from them. Only the column space of
the old Q carries over, as a first guess, so errors cannot pile up from one update to the next.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_rp.bank.population import LOWEST_THRESHOLD, look_thresholds
from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import require_approximants
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper, Progress, silent
from stream_rp.factors.coefficients import cell_energy, select_cells, window_transforms
from stream_rp.factors.model import CHISQ_BANDS, SPARE_ROWS, Factors, Group, GroupPlan, transform_s
from stream_rp.factors.planning import CoarseMatrix, coarse_matrix, coarse_templates, plan_groups
from stream_rp.factors.sampling import choose_sampling
from stream_rp.factors.screening import choose_screens
from stream_rp.noise.psd import Psd
from stream_rp.noise.whitening import Whitening, cell_edges
from stream_rp.projection.qb import BoundedQB, bounded_qb
from stream_rp.settings import FactorSettings

_RANK_SHARE = 0.7
"""The part of a template's allowed residual that the low rank may use."""
_ACCOUNTED_SHARE = 0.82
"""The part that rank and dropped coefficients may use together.

The rest covers interpolation and ripple. The tests measure the whole loss on PyCBC's waveforms.
"""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Update:
    """New factors, and how many of their groups had to be built from nothing."""

    factors: Factors
    rebuilt_groups: int


def choose_groups(
    bank: Bank,
    psd: Psd,
    settings: FactorSettings,
    *,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> list[GroupPlan]:
    """Divide the bank into the groups that are cheapest for `psd`. They serve any other too."""
    require_approximants(bank)
    bank = bank.starting_from(settings.f_lower_hz)
    whitening = Whitening.design(psd, settings.f_lower_hz)
    return plan_groups(bank, whitening, settings, mapper, progress)


def factorize(
    bank: Bank,
    psds: Sequence[Psd],
    settings: FactorSettings,
    *,
    mapper: Mapper = map,
    progress: Progress = silent,
    plans: Sequence[GroupPlan] | None = None,
) -> list[Factors]:
    """Factorize the bank for each PSD. All share the groups: `plans`, or those of the first."""
    if plans is None:
        plans = choose_groups(bank, psds[0], settings, mapper=mapper, progress=progress)
    bank = bank.starting_from(settings.f_lower_hz)
    whitenings = [Whitening.design(psd, settings.f_lower_hz) for psd in psds]

    thresholds = look_thresholds(bank)

    def build(plan: GroupPlan) -> list[Group]:
        threshold = float(thresholds[plan.template_ids].min())
        templates = coarse_templates(bank, plan)
        groups = []
        for whitening in whitenings:
            matrix = coarse_matrix(bank, plan, templates, whitening)
            groups.append(_build_group(plan, matrix, whitening, settings, threshold))
        return groups

    by_plan = progress(mapper(build, plans), len(plans), "factorizing")
    by_psd = zip(*by_plan, strict=True)
    return [
        Factors(bank=bank, settings=settings, whitening=whitening, groups=groups)
        for whitening, groups in zip(whitenings, by_psd, strict=True)
    ]


def refactorize(old: Factors, psd: Psd, mapper: Mapper = map) -> Update:
    """Return factors for `psd`, with the same groups. `old` is left as it is."""
    whitening = Whitening.design(psd, old.settings.f_lower_hz)
    thresholds = look_thresholds(old.bank)

    def update(group: Group) -> tuple[Group, bool]:
        threshold = float(thresholds[group.plan.template_ids].min())
        return _update_group(old, group, whitening, threshold)

    results = list(mapper(update, old.groups))
    groups, rebuilt = zip(*results, strict=True)
    factors = replace(old, whitening=whitening, groups=groups)
    return Update(factors, rebuilt_groups=rebuilt.count(True))


def _build_group(
    plan: GroupPlan,
    matrix: CoarseMatrix,
    whitening: Whitening,
    settings: FactorSettings,
    threshold: float,
) -> Group:
    """Factorize one group from nothing."""
    tolerance = _RANK_SHARE * settings.residual
    qb = bounded_qb(matrix.rows, tolerance, _generator(plan, settings))
    return _assemble_group(plan, matrix, qb, whitening, settings, threshold)


def _update_group(
    old: Factors, group: Group, whitening: Whitening, threshold: float
) -> tuple[Group, bool]:
    """Return the group for a new filter, and whether it had to be built from nothing."""
    plan = group.plan
    settings = old.settings
    matrix = coarse_matrix(old.bank, plan, coarse_templates(old.bank, plan), whitening)
    # The rows of H have unit norm, so each row of Q scales as its template's sigma changes.
    guess = group.q * np.sqrt(group.sigmasq / matrix.sigmasq).astype(np.float32)[:, None]
    tolerance = _RANK_SHARE * settings.residual
    try:
        qb = bounded_qb(matrix.rows, tolerance, _generator(plan, settings), guess)
    except np.linalg.LinAlgError as error:
        _log.warning("the group of template %d is built anew: %s", plan.template_ids[0], error)
        return _build_group(plan, matrix, whitening, settings, threshold), True
    return _assemble_group(plan, matrix, qb, whitening, settings, threshold), False


def _generator(plan: GroupPlan, settings: FactorSettings) -> np.random.Generator:
    """Return a group's own random numbers, so that the order of the work does not matter."""
    return np.random.default_rng([settings.seed, int(plan.template_ids[0])])


def _assemble_group(
    plan: GroupPlan,
    matrix: CoarseMatrix,
    qb: BoundedQB,
    whitening: Whitening,
    settings: FactorSettings,
    threshold: float,
) -> Group:
    """Find the surrogates' coefficients, normalize the rebuilt templates, and tabulate their power.

    A unit-norm template that is rebuilt with the squared error e keeps sqrt(1 - e) of its SNR.
    """
    surrogates = qb.q.conj().T @ matrix.smooth
    cells = window_transforms(surrogates, plan, whitening, settings)
    budgets = _ACCOUNTED_SHARE * settings.residual - qb.residuals
    selection = select_cells(cells, qb.q, budgets)
    kept = selection.cells.take(np.argsort(selection.cells.bins, kind="stable"))
    bins = int(kept.bins[-1]) + 1

    # Each surrogate is rounded to 16-bit integers in a unit of its own, which moves into Q.
    unit = np.abs(kept.values).max(axis=0) / np.iinfo(np.int16).max + np.finfo(np.float32).tiny
    coefficients = np.rint((kept.values / unit).view(np.float32)).astype(np.int16)
    q = np.ascontiguousarray(qb.q * unit / np.sqrt(selection.kept)[:, None], np.complex64)
    surrogate_norms = np.linalg.norm(qb.b, axis=1) / unit

    power = np.square(np.abs(matrix.rows))
    band_edges, band_power = _chisq_bands(power, plan.grid_hz * transform_s(settings), bins)
    sampling = choose_sampling(power, plan.grid_hz)
    screen, low_screen = choose_screens(
        q, surrogate_norms, qb, plan.grid_hz, sampling.rate_hz, [threshold, LOWEST_THRESHOLD]
    )
    energy = cell_energy(kept, np.ones(qb.rank))
    share_in_windows = selection.whole / np.sum(np.abs(qb.q @ qb.b) ** 2, axis=1)
    return Group(
        plan=plan,
        q=q,
        coefficients=np.pad(coefficients, ((0, SPARE_ROWS), (0, 0))),
        lags=kept.lags.astype(np.int32),
        bin_starts=np.searchsorted(kept.bins, np.arange(bins + 1)).astype(np.int32),
        sigmasq=matrix.sigmasq,
        snr_loss=(1 - np.sqrt(1 - qb.residuals - selection.dropped)).astype(np.float32),
        look_ahead_loss=(1 - np.sqrt(share_in_windows.clip(max=1))).astype(np.float32),
        band_edges=band_edges,
        band_power=band_power,
        lag_power=np.bincount(kept.lags, energy) / energy.sum(),
        spectrum=(np.bincount(kept.bins, energy) / energy.sum()).astype(np.float32),
        sampling=sampling,
        screen=screen,
        low_screen=low_screen,
    )


def _chisq_bands(power: Array, grid_bins: Array, bins: int) -> tuple[Array, Array]:
    """Return band edges at whole bins, and the share of power that each band really holds.

    `power` is (templates, grid), and `grid_bins` gives the grid in units of the transform's bins.
    """
    # Bin k reaches from k - 1/2 to k + 1/2, so an edge k has the power up to k - 1/2 below it.
    cells = cell_edges(grid_bins) + 0.5
    cumulative = np.pad(np.cumsum(power, axis=1, dtype=np.float64), ((0, 0), (1, 0)))
    cumulative /= cumulative[:, -1:]

    # Laying the rows end to end, on both axes, lets one interpolation serve them all.
    row = np.arange(len(power))[:, None]
    share_offset = 2 * row
    bin_offset = (cells[-1] + bins) * row
    all_shares = (cumulative + share_offset).ravel()
    all_bins = (cells + bin_offset).ravel()

    quantiles = np.arange(1, CHISQ_BANDS) / CHISQ_BANDS
    exact_edges = np.interp(quantiles + share_offset, all_shares, all_bins) - bin_offset
    inner_edges = np.rint(exact_edges).clip(0, bins)
    on_grid = inner_edges.clip(cells[0], cells[-1])
    below = np.interp(on_grid + bin_offset, all_bins, all_shares) - share_offset
    edges = np.pad(inner_edges, ((0, 0), (1, 0)))
    shares = np.diff(below, axis=1, prepend=0, append=1)
    return edges.astype(np.uint16), shares.astype(np.float32)

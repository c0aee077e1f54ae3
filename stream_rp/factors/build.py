"""Factorization of a bank for a PSD.

Two steps are done once for a bank: it is divided into groups (planning.py), and each group's span
is found (span.py). For each PSD, the span gives Q B on a coarse grid, and the surrogates B become
time-frequency coefficients (windows.py, coefficients.py). Rank and coefficients share the error
that the tolerance allows. Every PSD starts from the span, so updates cannot pile errors up.

Further harmonics take the same way, each kind with a span of its own (harmonics.py). At the end,
each template's are made orthonormal (orthonormal.py).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import are_made_here, newtonian_duration_s, require_approximants
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper, waveform_map
from stream_rp.core.progress import Progress, map_groups, silent
from stream_rp.core.time import RATE_HZ
from stream_rp.factors.bands import chisq_bands
from stream_rp.factors.coefficients import ROUNDING_ERROR, Selection, as_integers, select_cells
from stream_rp.factors.harmonics import HarmonicSpan, find_harmonic_span, plan_harmonics
from stream_rp.factors.model import (
    NO_HARMONICS,
    Factors,
    Filters,
    Group,
    GroupPlan,
    Harmonic,
    Track,
    transform_s,
)
from stream_rp.factors.orthonormal import orthonormalizers
from stream_rp.factors.planning import grid_weights, plan_groups, typical_whitening, weights_below
from stream_rp.factors.sampling import choose_sampling
from stream_rp.factors.screening import describe_screen, integer_weights
from stream_rp.factors.span import CoarseFactors, Span, find_span, holds, weigh
from stream_rp.factors.windows import Windower
from stream_rp.noise.psd import Psd
from stream_rp.noise.whitening import FILTER_S, Whitening, bin_edges
from stream_rp.settings import LIGHT_MSUN, LIGHT_POST_MERGER_S, FactorSettings

_RANK_SHARE = 0.7
"""The part of a template's allowed residual that the low rank may use."""
_ACCOUNTED_SHARE = 0.82
"""The part that rank and dropped coefficients may use together.

The rest covers interpolation and ripple. The tests measure the whole loss on PyCBC's waveforms.
"""
_NEGLIGIBLE_SHARE = 0.02
"""The part of the coefficients' share that may be dropped unseen, to make their choice cheap."""
_HEAVIEST_STARS_CHIRP = 3.0
"""A group up to this chirp mass may look ahead less than the others. Few signals lie near it, and
so ring groups that report them in different strides."""
_NEWTONIAN_ERROR = 1.25
"""A template is taken to last at least its leading-order time over this."""


@dataclass(frozen=True)
class Update:
    """New factors, and for how many of their groups the waveforms had to be made again."""

    factors: Factors
    rebuilt_groups: int


def choose_groups(
    bank: Bank, settings: FactorSettings, mapper: Mapper = map, progress: Progress = silent
) -> list[GroupPlan]:
    """Divide the bank into the groups that are cheapest to search."""
    require_approximants(bank)
    with waveform_map(mapper, _made_by_lal(bank, settings)) as own:
        return plan_groups(bank.starting_from(settings.f_lower_hz), settings, own, progress)


def find_spans(
    bank: Bank,
    plans: Sequence[GroupPlan],
    settings: FactorSettings,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> list[Span]:
    """Make all waveforms, and return each group's span."""
    bank = bank.starting_from(settings.f_lower_hz)
    whitening = typical_whitening(settings)
    members = [plan.members(bank) for plan in plans]
    weights = [grid_weights(plan.grid_hz, whitening) for plan in plans]
    find = partial(find_span, settings=settings)
    with waveform_map(mapper, _made_by_lal(bank, settings)) as own:
        return map_groups("making waveforms", find, members, plans, weights, by=own, shown=progress)


def find_harmonics(
    bank: Bank,
    plans: Sequence[GroupPlan],
    settings: FactorSettings,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> list[HarmonicSpan]:
    """Choose the templates that have further harmonics, and return the spans of those."""
    bank = bank.starting_from(settings.f_lower_hz)
    chosen = plan_harmonics(bank, plans, settings.harmonics)
    if not chosen:
        return []
    whitening = typical_whitening(settings)
    own_plans = [plans[own.group] for own in chosen]
    inputs = (
        [plan.members(bank) for plan in own_plans],
        own_plans,
        chosen,
        [grid_weights(own.grid_hz, whitening) for own in chosen],
    )
    find = partial(find_harmonic_span, settings=settings)
    return map_groups("making harmonics", find, *inputs, by=mapper, shown=progress)


def _made_by_lal(bank: Bank, settings: FactorSettings) -> int:
    return int(np.sum(~are_made_here(bank.starting_from(settings.f_lower_hz))))


def factorize(
    bank: Bank,
    psd: Psd,
    settings: FactorSettings,
    *,
    plans: Sequence[GroupPlan] | None = None,
    spans: Sequence[Span] | None = None,
    harmonics: Sequence[HarmonicSpan] | None = None,
    reach_s: float = math.inf,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> Factors:
    """Factorize the bank for data that last `reach_s`. Groups and spans are made if not given."""
    plans = plans or choose_groups(bank, settings, mapper, progress)
    spans = spans or find_spans(bank, plans, settings, mapper, progress)
    if harmonics is None:
        harmonics = find_harmonics(bank, plans, settings, mapper, progress)
    whitening = Whitening.design(psd, settings.f_lower_hz)
    empty = Factors(bank.starting_from(settings.f_lower_hz), settings, whitening, (), reach_s)
    build = _GroupBuilder(empty).build
    by_group = _by_group(harmonics, len(plans))
    built = map_groups("factorizing", build, plans, spans, by_group, by=mapper, shown=progress)
    return replace(empty, groups=tuple(group for group, _ in built))


def refactorize(
    old: Factors,
    psd: Psd,
    spans: Sequence[Span],
    harmonics: Sequence[HarmonicSpan],
    mapper: Mapper = map,
) -> Update:
    """Return factors for `psd`, with the same groups."""
    empty = replace(old, whitening=Whitening.design(psd, old.settings.f_lower_hz), groups=())
    plans = [group.plan for group in old.groups]
    built = mapper(_GroupBuilder(empty).build, plans, spans, _by_group(harmonics, len(plans)))
    groups, rebuilt = zip(*built, strict=True)
    return Update(
        replace(empty, groups=groups).sharing_with(old), rebuilt_groups=rebuilt.count(True)
    )


def _by_group(harmonics: Sequence[HarmonicSpan], groups: int) -> list[list[HarmonicSpan]]:
    by_group: list[list[HarmonicSpan]] = [[] for _ in range(groups)]
    for own in harmonics:
        by_group[own.plan.group].append(own)
    return by_group


class _GroupBuilder:
    """Makes the groups of factors that have all else."""

    def __init__(self, empty: Factors) -> None:
        self._bank = empty.bank
        self._settings = empty.settings
        self._whitening = empty.whitening
        self._reach_s = empty.reach_s
        self._windower = Windower(empty.whitening, empty.settings.hop_s)
        # Bin k reaches from k - 1/2 to k + 1/2.
        length_s = transform_s(empty.settings)
        edges_hz = (np.arange(RATE_HZ // 2 * length_s + 1) - 0.5) / length_s
        self._below_bins = weights_below(edges_hz, empty.whitening, 0)
        self._chirp_masses = chirp_mass(empty.bank.mass1, empty.bank.mass2)
        self._total_masses = empty.bank.mass1 + empty.bank.mass2

    def build(
        self, plan: GroupPlan, span: Span, harmonics: Sequence[HarmonicSpan]
    ) -> tuple[Group, bool]:
        """Return a group, and whether one of its spans did not hold."""
        settings = self._settings
        lowest_hz = self._lowest_hz(plan)
        weights = grid_weights(plan.grid_hz, self._whitening, lowest_hz)
        misfits = not holds(span, weights, settings)
        if misfits:
            span = find_span(plan.members(self._bank), plan, weights, settings)
        group = self._assemble(plan, self._weigh(span, weights), lowest_hz)

        further = []
        for own in harmonics:
            weights = grid_weights(own.plan.grid_hz, self._whitening, lowest_hz)
            if not weights.any():
                continue  # This detector's band ends before the harmonic begins.
            if not holds(own.span, weights, settings):
                misfits = True
                own = find_harmonic_span(
                    plan.members(self._bank), plan, own.plan, weights, settings
                )
            filters, _ = self._filters(plan, own.plan, self._weigh(own.span, weights), lowest_hz)
            further.append(Harmonic(**vars(filters), plan=own.plan))
        mixing = orthonormalizers(group, further)
        return replace(group, harmonics=tuple(further), orthonormalizers=mixing), misfits

    def _weigh(self, span: Span, weights: Array) -> CoarseFactors:
        return weigh(span, weights, _RANK_SHARE * (self._settings.residual - ROUNDING_ERROR))

    def _lowest_hz(self, plan: GroupPlan) -> float:
        """Return where the band begins. Below it, no template of the group is within the data.

        The time from a frequency f to the merger goes as f^(-8/3).
        """
        heaviest = self._chirp_masses[plan.bank_rows].max()
        longest_s = _NEWTONIAN_ERROR * (self._reach_s + FILTER_S + plan.advance_s.max())
        reached_hz = float(newtonian_duration_s(heaviest, 1.0) / longest_s) ** (3 / 8)
        return max(self._whitening.band_hz[0], reached_hz)

    def _post_merger_s(self, plan: GroupPlan) -> float:
        settings = self._settings
        are_stars = self._chirp_masses[plan.bank_rows].max() <= _HEAVIEST_STARS_CHIRP
        are_stars &= self._total_masses[plan.bank_rows].max() <= LIGHT_MSUN
        # A cut template ends at a low frequency, which the whitening delays most.
        if settings.stars_look_ahead_less and are_stars and plan.cut == 0:
            return LIGHT_POST_MERGER_S
        return settings.post_merger_s

    def _filters(
        self, plan: GroupPlan, track: Track, coarse: CoarseFactors, lowest_hz: float
    ) -> tuple[Filters, Selection]:
        """Find the coefficients of a group's waveforms along a track, and normalize what they give.

        A unit-norm waveform that is rebuilt with the squared error e keeps sqrt(1 - e) of its SNR.
        """
        budgets = _ACCOUNTED_SHARE * (self._settings.residual - ROUNDING_ERROR) - coarse.residuals
        post_merger_s = self._post_merger_s(plan)
        cells = self._windower.cells(
            coarse.smooth,
            track,
            post_merger_s=post_merger_s,
            lowest_hz=lowest_hz,
            last_start_hz=self._bank.f_lower[plan.bank_rows].max(),
            # A faint surrogate may be much of one outlying template, so its largest weight counts.
            weights=np.max(np.abs(coarse.q), axis=0) ** 2,
            negligible=_NEGLIGIBLE_SHARE * budgets.min(),
        )
        selection = select_cells(cells, coarse.q, budgets)
        kept = selection.cells
        norms = np.linalg.norm(coarse.b, axis=1)
        coefficients, cell_units = as_integers(kept.values, norms)
        q = coarse.q * norms / np.sqrt(selection.kept, dtype=np.float32)[:, None]
        weights, scale = integer_weights(q)
        filters = Filters(
            post_merger_s=post_merger_s,
            weights=weights,
            scale=scale,
            coefficients=coefficients,
            cell_units=cell_units,
            lags=kept.lags,
            bin_starts=np.searchsorted(kept.bins, np.arange(kept.bins[-1] + 2)).astype(np.int32),
            sigmasq=coarse.sigmasq,
            snr_loss=(1 - np.sqrt(1 - coarse.residuals - selection.dropped)).astype(np.float32),
        )
        return filters, selection

    def _assemble(self, plan: GroupPlan, coarse: CoarseFactors, lowest_hz: float) -> Group:
        """Return a group's filters, with the tables of their power that a worker needs."""
        filters, selection = self._filters(plan, plan, coarse, lowest_hz)
        kept = selection.cells
        power = np.square(np.abs(coarse.q @ coarse.b))
        below_steps = weights_below(bin_edges(plan.grid_hz), self._whitening, lowest_hz)
        below_bins = np.maximum(self._below_bins[: len(filters.bin_starts)], below_steps[0])
        band_edges, band_power = chisq_bands(power, below_steps, below_bins)
        unit_b = coarse.b * (filters.scale / np.linalg.norm(coarse.b, axis=1))[:, None]
        floats = kept.values.view(np.float32)
        energy = np.einsum("ij,ij->i", floats, floats)
        share_in_windows = selection.whole / power.sum(axis=1)
        return Group(
            **vars(filters),
            plan=plan,
            look_ahead_loss=(1 - np.sqrt(share_in_windows.clip(max=1))).astype(np.float32),
            band_edges=band_edges,
            band_power=band_power,
            lag_power=np.bincount(kept.lags, energy) / energy.sum(),
            spectrum=(np.bincount(kept.bins, energy) / energy.sum()).astype(np.float32),
            sampling=choose_sampling(power, plan.grid_hz),
            screen=describe_screen(filters.weights, unit_b, power, plan.grid_hz),
            harmonics=(),
            orthonormalizers=NO_HARMONICS,
        )

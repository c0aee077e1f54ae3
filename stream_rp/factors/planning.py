"""The choice of groups, and each group's template matrix H on a coarse frequency grid.

Q depends only on inner products between templates. A phase common to the group (the carrier)
cancels in them, and what is left varies so slowly that a few hundred frequencies give the
inner products of templates that are minutes long.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stream_rp.bank.coarse import (
    CoarseWaveforms,
    coarse_frequencies,
    coarse_waveforms,
    phase_from_lead,
)
from stream_rp.bank.early_warning import rows_to_cut
from stream_rp.bank.grouping import Grouper
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import describe, final_frequencies_hz, newtonian_duration_s
from stream_rp.bank.weights import WARNING_THRESHOLD, follow_up_thresholds
from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress
from stream_rp.errors import InputError
from stream_rp.factors.model import GroupPlan, Track
from stream_rp.noise.psd import design_psd
from stream_rp.noise.whitening import Whitening, bin_edges
from stream_rp.settings import FactorSettings

_RELATIVE_STEP, _STEP_AT_EDGES = 0.016, 0.004
"""The grid's widest step, as a share of the frequency, so that it follows the amplitudes. The finer
one is for a group in which some template begins or ends abruptly."""
_POINTS_PER_TURN = 5
"""The fewest grid points to a turn of any template's phase against the carrier."""
UNIT = 1e-21
"""Waveforms are held in this unit, since their squares underflow in single precision."""


def typical_whitening(settings: FactorSettings) -> Whitening:
    """Return the filter that stands for any detector's, in all that is done once for a bank."""
    return Whitening.design(design_psd(), settings.f_lower_hz)


def plan_groups(
    bank: Bank, settings: FactorSettings, mapper: Mapper, progress: Progress
) -> list[GroupPlan]:
    """Divide a bank, whose `f_lower` is final, into groups. They serve every PSD."""
    durations = newtonian_duration_s(chirp_mass(bank.mass1, bank.mass2), bank.f_lower)
    longest = int(np.argmax(durations))
    if durations[longest] > limits.TEMPLATE_S:
        raise InputError(
            f"{describe(bank, longest)} lasts {durations[longest]:.0f} s from "
            f"{bank.f_lower[longest]:g} Hz, but the limit is {limits.TEMPLATE_S} s: raise --f-lower"
        )
    if bank.f_lower.max() >= settings.f_upper_hz:
        raise InputError(
            f"{describe(bank, int(np.argmax(bank.f_lower)))} starts at {bank.f_lower.max():g} Hz, "
            f"but --f-upper cuts it at {settings.f_upper_hz:g} Hz"
        )
    plans: list[GroupPlan] = []
    whitening = typical_whitening(settings)
    for cut, cut_hz in enumerate(settings.cuts_hz):
        rows = rows_to_cut(bank, cut_hz, whitening) if cut else np.arange(len(bank))
        if len(rows):
            first_id = sum(len(plan.template_ids) for plan in plans)
            for plan in _plan_cut(bank.take(rows), cut, settings, mapper, progress):
                own = plan.bank_rows
                plans.append(replace(plan, template_ids=first_id + own, bank_rows=rows[own]))
    return plans


def _plan_cut(
    bank: Bank, cut: int, settings: FactorSettings, mapper: Mapper, progress: Progress
) -> list[GroupPlan]:
    """Divide templates that all end at one frequency into groups, as if there were no others."""
    frequencies_hz = coarse_frequencies(bank.f_lower.min(), settings.cuts_hz[cut])
    coarse = coarse_waveforms(bank, frequencies_hz, mapper, progress)
    weights = typical_whitening(settings).weights(frequencies_hz)
    thresholds = np.full(len(bank), WARNING_THRESHOLD) if cut else follow_up_thresholds(bank)
    grouper = Grouper(coarse, weights, thresholds)
    groups = grouper.groups(settings.group_size, min(1.0, settings.stride_s))
    ends_inside = final_frequencies_hz(bank) < frequencies_hz[-1]
    return [
        _plan(coarse, rows, cut, bank.f_lower[rows], ends_inside[rows], weights) for rows in groups
    ]


def _plan(
    coarse: CoarseWaveforms,
    rows: Array,
    cut: int,
    f_lower: Array,
    ends_inside: Array,
    weights: Array,
) -> GroupPlan:
    """Describe the group of the templates `rows`."""
    power = np.square(coarse.amplitude[rows], dtype=np.float64)
    sigmasq = power @ (weights / weights.max()) + np.finfo(float).tiny
    has_edges = bool(np.ptp(f_lower) or ends_inside.any())
    track = track_of(coarse.frequencies_hz, coarse.lead_s[rows], f_lower, has_edges=has_edges)
    return GroupPlan(
        **vars(track),
        template_ids=rows,
        bank_rows=rows,
        cut=cut,
        mean_power=(power / sigmasq[:, None]).mean(axis=0),
        advance_s=coarse.advance_s[rows],
    )


def track_of(survey_hz: Array, lead_s: Array, f_lower: Array, *, has_edges: bool) -> Track:
    """Choose the carrier and the grid for n waveforms, given their (n, survey) times before merger.

    They have edges if one begins or ends abruptly within the band.
    """
    lead_s = lead_s.astype(np.float64)
    carrier_lead_s = lead_s.mean(axis=0)
    # A waveform counts from the last coarse frequency at or below its start.
    started = np.append(survey_hz[1:], np.inf) > f_lower[:, None]
    spread_s = np.max(np.abs(lead_s - carrier_lead_s) * started, axis=0)
    longest_s = np.max(lead_s * started, axis=0)
    step = _STEP_AT_EDGES if has_edges else _RELATIVE_STEP
    return Track(
        grid_hz=frequency_grid(f_lower.min(), survey_hz, _POINTS_PER_TURN * spread_s, step),
        survey_hz=survey_hz,
        carrier_lead_s=carrier_lead_s,
        longest_lead_s=np.maximum.accumulate(longest_s[::-1])[::-1],
    )


def frequency_grid(
    lowest_hz: float, frequencies_hz: Array, per_hz: Array, relative_step: float
) -> Array:
    """Return a grid that has `per_hz` points in each hertz, and no step above a relative size.

    A difference in time dt turns a phase dt times in each hertz, which sets the density of points.
    The grid takes equal steps in the density's integral.
    """
    dense = np.geomspace(lowest_hz, frequencies_hz[-1], 2048)
    density = np.maximum(1 / (relative_step * dense), np.interp(dense, frequencies_hz, per_hz))
    count = np.concatenate([[0], np.cumsum(density[:-1] * np.diff(dense))])
    return np.asarray(np.interp(np.linspace(0, count[-1], int(count[-1]) + 2), count, dense))


def carrier_phase(plan: Track) -> Callable[[Array], Array]:
    """Return the phase that is taken out of every waveform of a track, by frequency."""
    return phase_from_lead(plan.survey_hz, plan.carrier_lead_s)


def grid_weights(grid: Array, whitening: Whitening, lowest_hz: float = 0.0) -> Array:
    """Return 4 df / S on the grid, for waveforms in `UNIT`. Then sigma^2 = sum(weight |h|^2)."""
    return np.diff(weights_below(bin_edges(grid), whitening, lowest_hz))


def weights_below(frequencies_hz: Array, whitening: Whitening, lowest_hz: float) -> Array:
    """Return the sum of those weights, from `lowest_hz` or the band's start to each frequency."""
    low, high = whitening.band_hz
    inside_hz = frequencies_hz.clip(min(max(low, lowest_hz), high), high)
    return np.asarray(whitening.weight_below(inside_hz) * UNIT**2)

"""The choice of groups, and each group's template matrix H on a coarse frequency grid.

Q depends only on inner products between templates. A phase common to the group (the carrier)
cancels in them, and what is left varies so slowly that about a thousand frequencies give the
inner products of templates that are minutes long.
"""

from collections.abc import Callable

import numpy as np

from stream_rp.bank.coarse import CoarseWaveforms, coarse_waveforms, phase_from_lead
from stream_rp.bank.grouping import group_templates
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import describe, in_band, newtonian_duration_s, templates_at
from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper, Progress
from stream_rp.errors import InputError
from stream_rp.factors.model import GroupPlan
from stream_rp.noise.psd import design_psd
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import FactorSettings

_RELATIVE_STEP = 0.004
"""The grid's widest step, as a share of the frequency, so that it follows the amplitudes."""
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
    coarse = coarse_waveforms(
        bank, f_upper_hz=settings.f_upper_hz, mapper=mapper, progress=progress
    )
    weights = typical_whitening(settings).weights(coarse.frequencies_hz)
    share = min(1.0, settings.stride_s)
    groups = group_templates(coarse, np.arange(len(bank)), weights, settings.group_size, share)
    return [_plan(coarse, rows, bank.f_lower[rows], weights) for rows in groups]


def _plan(coarse: CoarseWaveforms, rows: Array, f_lower: Array, weights: Array) -> GroupPlan:
    """Choose the carrier and the grid for the templates `rows`."""
    f = coarse.frequencies_hz
    lead_s = coarse.lead_s[rows].astype(np.float64)
    carrier_lead_s = lead_s.mean(axis=0)
    # A template counts from the last coarse frequency at or below its start.
    started = np.append(f[1:], np.inf) > f_lower[:, None]
    spread_s = np.max(np.abs(lead_s - carrier_lead_s) * started, axis=0)
    longest_s = np.max(lead_s * started, axis=0)
    power = np.square(coarse.amplitude[rows], dtype=np.float64)
    sigmasq = power @ (weights / weights.max()) + np.finfo(float).tiny
    return GroupPlan(
        template_ids=rows,
        grid_hz=_grid(f_lower.min(), f, spread_s),
        survey_hz=f,
        carrier_lead_s=carrier_lead_s,
        longest_lead_s=np.maximum.accumulate(longest_s[::-1])[::-1],
        mean_power=(power / sigmasq[:, None]).mean(axis=0),
        advance_s=coarse.advance_s[rows],
    )


def _grid(lowest_hz: float, frequencies_hz: Array, spread_s: Array) -> Array:
    """Return a grid for templates whose times differ from the carrier's by up to `spread_s`.

    A difference in time dt turns the phase dt times in each hertz. That sets the density of points,
    and the grid takes equal steps in the density's integral.
    """
    dense = np.geomspace(lowest_hz, frequencies_hz[-1], 2048)
    for_amplitude = 1 / (_RELATIVE_STEP * dense)
    for_phase = _POINTS_PER_TURN * np.interp(dense, frequencies_hz, spread_s)
    density = np.maximum(for_amplitude, for_phase)
    count = np.concatenate([[0], np.cumsum(density[:-1] * np.diff(dense))])
    return np.asarray(np.interp(np.linspace(0, count[-1], int(count[-1]) + 2), count, dense))


def carrier_phase(plan: GroupPlan) -> Callable[[Array], Array]:
    """Return the phase that is taken out of every template of the group, by frequency."""
    return phase_from_lead(plan.survey_hz, plan.carrier_lead_s)


def coarse_templates(bank: Bank, plan: GroupPlan) -> Array:
    """Return the group's (n, grid) templates over the carrier. They hold for every PSD."""
    members = bank.take(plan.template_ids)
    waveforms = templates_at(members, plan.grid_hz)
    waveforms *= np.exp(-1j * carrier_phase(plan)(plan.grid_hz)) / UNIT
    if plan.advance_s.any():
        waveforms *= np.exp(-2j * np.pi * np.outer(plan.advance_s, plan.grid_hz))
    return np.where(in_band(members, plan.grid_hz), waveforms.astype(np.complex64), 0)


def grid_weights(plan: GroupPlan, whitening: Whitening) -> Array:
    """Return 4 df / S on the grid, for waveforms in `UNIT`. Then sigma^2 = sum(weight |h|^2)."""
    grid = plan.grid_hz
    low, high = whitening.band_hz
    return np.asarray(whitening.weights(grid) * ((grid >= low) & (grid <= high)) * UNIT**2)

"""The choice of groups, and of the coarse frequency grid on which each is factorized."""

from dataclasses import dataclass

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
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import FactorSettings

_RELATIVE_STEP = 0.004
_POINTS_PER_TURN = 5


def plan_groups(
    bank: Bank, whitening: Whitening, settings: FactorSettings, mapper: Mapper, progress: Progress
) -> list[GroupPlan]:
    """Divide a bank, whose `f_lower` is final, into groups."""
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
    weights = whitening.weights(coarse.frequencies_hz)
    share = min(1.0, settings.stride_s)
    groups = group_templates(coarse, np.arange(len(bank)), weights, settings.group_size, share)
    return [_plan(coarse, rows, bank.f_lower[rows], weights) for rows in groups]


def _plan(coarse: CoarseWaveforms, rows: Array, f_lower: Array, weights: Array) -> GroupPlan:
    f = coarse.frequencies_hz
    lead = coarse.lead_s[rows].astype(np.float64)
    carrier = lead.mean(axis=0)
    # A template counts from the last survey point at or below its start.
    started = np.append(f[1:], np.inf) > f_lower[:, None]
    spread = np.max(np.abs(lead - carrier) * started, axis=0)
    longest = np.maximum.accumulate(np.max(lead * started, axis=0)[::-1])[::-1]
    dense = np.geomspace(f_lower.min(), f[-1], 2048)
    density = np.maximum(
        1 / (_RELATIVE_STEP * dense), _POINTS_PER_TURN * np.interp(dense, f, spread)
    )
    count = np.concatenate([[0], np.cumsum(density[:-1] * np.diff(dense))])
    grid = np.interp(np.linspace(0, count[-1], int(count[-1]) + 2), count, dense)
    power = np.square(coarse.amplitude[rows], dtype=np.float64)
    shares = power / (power @ (weights / weights.max()) + np.finfo(float).tiny)[:, None]
    return GroupPlan(rows, grid, f, carrier, longest, shares.mean(axis=0), coarse.advance_s[rows])


# A group's template matrix H on its coarse frequency grid.
#
# Q depends only on inner products between templates. A phase common to the group (the carrier)
# cancels in them, and what is left varies so slowly that about a thousand frequencies give the
# inner products of templates that are minutes long.

_UNIT = 1e-21
"""Waveforms are held in this unit, since their squares underflow in single precision."""


@dataclass(frozen=True)
class CoarseMatrix:
    """The whitened, unit-norm templates ``smooth * root_weights``, shape (n, grid)."""

    smooth: Array
    """The templates over the carrier and over their sigma, free of the PSD's lines."""
    root_weights: Array
    sigmasq: Array

    @property
    def rows(self) -> Array:
        """The matrix H."""
        return np.asarray(self.smooth * self.root_weights)


def carrier(plan: GroupPlan, frequencies_hz: Array) -> Array:
    """Return the factor that was taken out of every template of the group."""
    phase = phase_from_lead(plan.survey_hz, plan.carrier_lead_s, frequencies_hz)
    return np.asarray(np.exp(1j * phase) * _UNIT)


def coarse_templates(bank: Bank, plan: GroupPlan) -> Array:
    """Return the group's (n, grid) templates over the carrier. They hold for every PSD."""
    members = bank.take(plan.template_ids)
    waveforms = templates_at(members, plan.grid_hz)
    waveforms *= 1 / carrier(plan, plan.grid_hz)
    if plan.advance_s.any():
        waveforms *= np.exp(-2j * np.pi * np.outer(plan.advance_s, plan.grid_hz))
    return np.where(in_band(members, plan.grid_hz), waveforms.astype(np.complex64), 0)


def coarse_matrix(
    bank: Bank, plan: GroupPlan, templates: Array, whitening: Whitening
) -> CoarseMatrix:
    """Weight the group's coarse templates for `whitening`."""
    grid = plan.grid_hz
    low, high = whitening.band_hz
    weights = whitening.weights(grid) * ((grid >= low) & (grid <= high)) * _UNIT**2
    sigmasq = np.square(np.abs(templates)) @ weights
    if not np.all(sigmasq > 0):
        row = plan.template_ids[np.argmin(sigmasq > 0)]
        raise InputError(
            f"{bank.approximant[row]} gives {describe(bank, row)} (row "
            f"{row}) no power between {max(low, bank.f_lower[row]):g} and "
            f"{high:g} Hz"
        )
    smooth = templates * (1 / np.sqrt(sigmasq)).astype(np.float32)[:, None]
    return CoarseMatrix(smooth, np.sqrt(weights).astype(np.float32), sigmasq)

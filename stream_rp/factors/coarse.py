"""A group's template matrix H on its coarse frequency grid.

Q depends only on inner products between templates. A phase common to the group (the carrier)
cancels in them, and what is left varies so slowly that about a thousand frequencies give the
inner products of templates that are minutes long.
"""

from dataclasses import dataclass

import numpy as np

from stream_rp.arrays import Array
from stream_rp.bank.survey import phase_from_lead
from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import describe, in_band, templates_at
from stream_rp.errors import InputError
from stream_rp.factors.model import GroupPlan
from stream_rp.noise.whitening import Whitening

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

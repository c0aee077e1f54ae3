"""A group's templates on its grid, over its carrier, from waveforms at a few of the frequencies.

LAL's time goes with the number of frequencies, and amplitude and phase are smooth. Half of the few
frequencies predict the other half. A template for which that fails is made at all of them.
"""

import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import in_band, templates_at
from stream_rp.core.arrays import Array, phasors
from stream_rp.factors.model import GroupPlan
from stream_rp.factors.planning import UNIT, carrier_phase, frequency_grid

_RELATIVE_STEP = 0.03
_POINTS_PER_TURN = 4
_LARGEST_ERROR = 3e-5
"""The share of a template's power that the halves may differ by. Both leave 256 times less."""


def coarse_templates(members: Bank, plan: GroupPlan, weights: Array) -> Array:
    """Return the group's (n, grid) templates. `weights` say how much each frequency matters."""
    grid_hz = plan.grid_hz
    spread_s = np.abs(plan.longest_lead_s - plan.carrier_lead_s)
    few_hz = frequency_grid(grid_hz[0], plan.survey_hz, _POINTS_PER_TURN * spread_s, _RELATIVE_STEP)
    if 8 <= len(few_hz) < len(grid_hz) / 2:
        few = _over_carrier(members, plan, slice(None), few_hz)
        amplitude = np.abs(few)
        turns = np.cumsum(np.angle(few[:, 1:] * few[:, :-1].conj()), axis=1, dtype=float)
        phase = (np.angle(few[:, :1]) + np.pad(turns, ((0, 0), (1, 0)))).astype(np.float32)

        def interpolate(known: slice, at_hz: Array) -> Array:
            matrix = _cubic(np.log(few_hz[known]), np.log(at_hz))
            return np.asarray(phasors(phase[:, known] @ matrix) * (amplitude[:, known] @ matrix))

        tested_hz = few_hz[1:-1:2]
        shares = np.interp(tested_hz, grid_hz, weights / np.gradient(grid_hz)) * np.gradient(
            tested_hz
        )
        errors = np.abs(interpolate(slice(0, None, 2), tested_hz) - few[:, 1:-1:2]) ** 2 @ shares
        rough = np.flatnonzero(errors >= _LARGEST_ERROR * (amplitude[:, 1:-1:2] ** 2 @ shares))
        templates = interpolate(slice(None), grid_hz)
        templates[rough] = _over_carrier(members, plan, rough, grid_hz)
    else:
        templates = _over_carrier(members, plan, slice(None), grid_hz)
    templates *= in_band(members, grid_hz)
    return templates


def _over_carrier(members: Bank, plan: GroupPlan, rows: Array | slice, at_hz: Array) -> Array:
    waveforms = templates_at(members.take(rows), at_hz)
    waveforms *= np.exp(-1j * carrier_phase(plan)(at_hz)) / UNIT
    if plan.advance_s.any():
        waveforms *= np.exp(-2j * np.pi * np.outer(plan.advance_s[rows], at_hz))
    return waveforms.astype(np.complex64)


def _cubic(known: Array, wanted: Array) -> Array:
    """Return the (known, wanted) weights of Lagrange's polynomial through the nearest four."""
    nearest = (np.searchsorted(known, wanted) - 2).clip(0, len(known) - 4) + np.c_[0:4]
    matrix = np.zeros((len(known), len(wanted)), np.float32)
    for own in range(4):
        others = known[np.delete(nearest, own, axis=0)]
        weights = np.prod((wanted - others) / (known[nearest[own]] - others), axis=0)
        matrix[nearest[own], np.arange(len(wanted))] = weights
    return matrix

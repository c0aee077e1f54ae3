"""The choice of groups, and of the coarse frequency grid on which each is factorized."""

import numpy as np

from stream_rp import limits
from stream_rp.arrays import Array
from stream_rp.bank.grouping import group_templates
from stream_rp.bank.survey import Survey, survey_bank
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import describe, newtonian_duration_s
from stream_rp.errors import InputError
from stream_rp.factors.model import GroupPlan
from stream_rp.noise.whitening import Whitening
from stream_rp.parallel import Mapper, Progress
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
    survey = survey_bank(bank, f_upper_hz=settings.f_upper_hz, mapper=mapper, progress=progress)
    weights = whitening.weights(survey.frequencies_hz)
    share = min(1.0, settings.stride_s)
    groups = group_templates(survey, np.arange(len(bank)), weights, settings.group_size, share)
    return [_plan(survey, rows, bank.f_lower[rows], weights) for rows in groups]


def _plan(survey: Survey, rows: Array, f_lower: Array, weights: Array) -> GroupPlan:
    f = survey.frequencies_hz
    lead = survey.lead_s[rows].astype(np.float64)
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
    power = np.square(survey.amplitude[rows], dtype=np.float64)
    shares = power / (power @ (weights / weights.max()) + np.finfo(float).tiny)[:, None]
    return GroupPlan(rows, grid, f, carrier, longest, shares.mean(axis=0), survey.advance_s[rows])

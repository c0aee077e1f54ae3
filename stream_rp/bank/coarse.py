"""A cheap outline of every template: amplitude, phase and time at a few frequencies."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from stream_rp.bank.table import Bank, default_approximant
from stream_rp.bank.waveforms import has_closed_form, in_band, templates_at
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper, Progress, silent
from stream_rp.core.time import RATE_HZ

_CHUNK = 1024
_STEP_HZ = 1e-4
"""So small that the phase turns by less than pi across it in any template shorter than 5000 s."""


@dataclass(frozen=True)
class CoarseWaveforms:
    """Arrays of shape (templates, frequencies) on the logarithmic grid `frequencies_hz`."""

    frequencies_hz: Array
    amplitude: Array
    """Relative to the row's largest, and zero outside its band."""
    phase: Array
    """Unwrapped, in radians."""
    lead_s: Array
    """The time before its end at which the template passes each frequency."""
    advance_s: Array
    """(templates,) the time from that end to the merger, which is zero unless the bank is cut."""


def coarse_waveforms(
    bank: Bank,
    *,
    f_upper_hz: float = RATE_HZ / 2,
    points: int = 64,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> CoarseWaveforms:
    """Outline the templates of `bank`, whose `f_lower` must be set."""
    frequencies = np.geomspace(bank.f_lower.min(), f_upper_hz, points)
    # Any model serves for an outline, so the slow ones are replaced.
    slow = [name for name in np.unique(bank.approximant).tolist() if not has_closed_form(name)]
    quick = default_approximant(bank.mass1 + bank.mass2)
    names = np.where(np.isin(bank.approximant, slow), quick, bank.approximant)
    bank = replace(bank, approximant=names)
    chunks = [slice(start, start + _CHUNK) for start in range(0, len(bank), _CHUNK)]
    outlines = mapper(partial(_outline, frequencies), map(bank.take, chunks))
    shape = len(bank), points
    columns = np.empty(shape, "f4"), np.empty(shape), np.empty(shape, "f4"), np.empty(len(bank))
    shown = progress(outlines, len(chunks), "grouping templates")
    for parts, rows in zip(shown, chunks, strict=True):
        for column, part in zip(columns, parts, strict=True):
            column[rows] = part
    return CoarseWaveforms(frequencies, *columns)


def phase_from_lead(frequencies_hz: Array, lead_s: Array, at_hz: Array) -> Array:
    """Integrate lead times, given along the last axis, into a phase at the frequencies `at_hz`."""
    spline = CubicSpline(np.log(frequencies_hz), 2 * np.pi * lead_s * frequencies_hz, axis=-1)
    return np.asarray(spline.antiderivative()(np.log(at_hz)))


def _outline(frequencies: Array, bank: Bank) -> tuple[Array, Array, Array, Array]:
    pairs = templates_at(bank, np.column_stack([frequencies, frequencies + _STEP_HZ]).ravel())
    pairs /= np.abs(pairs).max(axis=1, keepdims=True) + np.finfo(float).tiny
    here, beside = pairs[:, ::2], pairs[:, 1::2]
    amplitude = np.abs(here) * in_band(bank, frequencies)
    lead = np.angle(beside * here.conj()) / (2 * np.pi * _STEP_HZ)
    # Past the end of a waveform its phase means nothing.
    ended = (frequencies > bank.f_lower[:, None]) & (amplitude < 1e-7)
    lead[ended] = 0
    # The integral of the lead time tells how many turns lie between two exact phases.
    rough = phase_from_lead(frequencies, lead, frequencies)
    error = np.unwrap(np.where(ended, 0, np.angle(here) - rough), axis=1)
    advance = lead[:, -1:].clip(0) * (frequencies[-1] < RATE_HZ / 2)
    phase = rough + error - 2 * np.pi * frequencies * advance
    return amplitude, phase, lead - advance, advance[:, 0]

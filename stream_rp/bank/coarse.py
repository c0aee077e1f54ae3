"""Coarse waveforms: every template's amplitude, phase and time at a few frequencies.

They are cheap enough to make for a whole bank, and tell which templates are alike. The time comes
from the stationary phase: a template with the phase psi(f) passes the frequency f at the time

    lead(f) = (d psi / d f) / (2 pi)

before its end.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from stream_rp.bank.table import Bank, default_approximant
from stream_rp.bank.waveforms import has_closed_form, in_band, polar_templates
from stream_rp.core.arrays import Array, wrapped
from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, Work, mixed_order, silent
from stream_rp.core.time import RATE_HZ

_POINTS = 64
_CHUNK = 1024
"""The templates in one piece of work."""
STEP_HZ = 1e-4
"""So small that the phase turns by less than pi across it in any template shorter than 5000 s."""
_ENDED_BELOW = 1e-7
"""Below this share of its largest amplitude, a waveform has ended and its phase means nothing."""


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


def coarse_frequencies(f_lower_hz: float, f_upper_hz: float = RATE_HZ / 2) -> Array:
    """Return the frequencies of coarse waveforms. A template is cut at the last."""
    return np.geomspace(f_lower_hz, f_upper_hz, _POINTS)


def coarse_waveforms(
    bank: Bank, frequencies: Array, mapper: Mapper = map, progress: Progress = silent
) -> CoarseWaveforms:
    """Return the coarse waveforms of `bank`, whose `f_lower` must be set."""
    points = len(frequencies)
    # Any model serves for this purpose, so the slow ones are replaced.
    slow = [name for name in np.unique(bank.approximant).tolist() if not has_closed_form(name)]
    quick = default_approximant(bank.mass1 + bank.mass2)
    names = np.where(np.isin(bank.approximant, slow), quick, bank.approximant)
    bank = replace(bank, approximant=names)
    starts = range(0, len(bank), _CHUNK)
    chunks = [slice(starts[n], starts[n] + _CHUNK) for n in mixed_order(len(starts))]
    parts = mapper(partial(_coarse_chunk, frequencies), map(bank.take, chunks))
    whole = CoarseWaveforms(
        frequencies_hz=frequencies,
        amplitude=np.empty((len(bank), points), np.float32),
        phase=np.empty((len(bank), points)),
        lead_s=np.empty((len(bank), points), np.float32),
        advance_s=np.empty(len(bank)),
    )
    work = Work("grouping", len(chunks), "templates", amount=len(bank))
    for part, rows in zip(progress(parts, work), chunks, strict=True):
        whole.amplitude[rows] = part.amplitude
        whole.phase[rows] = part.phase
        whole.lead_s[rows] = part.lead_s
        whole.advance_s[rows] = part.advance_s
    return whole


def phase_from_lead(frequencies_hz: Array, lead_s: Array) -> Callable[[Array], Array]:
    """Integrate lead times into the phase at any frequency, by a spline in its logarithm."""
    unit = _unit_phases(tuple(frequencies_hz.tolist()))
    integral = PPoly.construct_fast(unit.c @ lead_s, unit.x)
    return lambda at_hz: np.asarray(integral(np.log(at_hz)))


@lru_cache(maxsize=32)
def _unit_phases(frequencies_hz: tuple[float, ...]) -> PPoly:
    """Return the phase that a lead of 1 s at each one of the frequencies gives."""
    slopes = np.diag(2 * np.pi * np.array(frequencies_hz))
    return CubicSpline(np.log(frequencies_hz), slopes).antiderivative()


def _coarse_chunk(frequencies: Array, bank: Bank) -> CoarseWaveforms:
    amplitudes, phases = polar_templates(bank, np.append(frequencies, frequencies + STEP_HZ))
    here, beside = np.split(phases, 2, axis=1)
    amplitude = amplitudes[:, : len(frequencies)]
    amplitude = amplitude / (amplitude.max(axis=1, keepdims=True) + np.finfo(float).tiny)
    amplitude *= in_band(bank, frequencies)
    lead = wrapped(beside - here) / (2 * np.pi * STEP_HZ)
    ended = (frequencies > bank.f_lower[:, None]) & (amplitude < _ENDED_BELOW)
    lead[ended] = 0
    # The integral of the lead time tells how many turns lie between two exact phases.
    rough = lead @ _unit_phases(tuple(frequencies.tolist()))(np.log(frequencies)).T
    error = np.cumsum(wrapped(np.diff(np.where(ended, 0, here - rough), prepend=0)), axis=1)
    # A template that is cut short ends at the highest frequency, and its times count from there.
    is_cut = frequencies[-1] < RATE_HZ / 2
    advance = lead[:, -1:].clip(0) if is_cut else np.zeros((len(bank), 1))
    return CoarseWaveforms(
        frequencies_hz=frequencies,
        amplitude=amplitude,
        phase=rough + error - 2 * np.pi * frequencies * advance,
        lead_s=lead - advance,
        advance_s=advance[:, 0],
    )

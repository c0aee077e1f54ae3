"""Which templates have further harmonics, and the spans of those.

A harmonic is one more row of H. Each kind follows a track of its own through time and frequency, so
each has its own carrier, span and surrogates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stream_rp.bank import precession
from stream_rp.bank.coarse import STEP_HZ, coarse_frequencies, coarse_waveforms
from stream_rp.bank.harmonic_kinds import KINDS, MODES, PRECESSION, SIDEBANDS
from stream_rp.bank.harmonics import higher_mode, sidebands
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import final_frequencies_hz, in_band, templates_at
from stream_rp.core.arrays import Array, phasors, wrapped
from stream_rp.factors.model import GroupPlan, HarmonicPlan, Track
from stream_rp.factors.planning import UNIT, carrier_phase, track_of
from stream_rp.factors.span import Span, span_of
from stream_rp.settings import NARROWEST_BAND_HZ, FactorSettings

# These say where `auto` has harmonics. benchmarks/harmonics.py measures what they gain.
_MODES_FROM = {"mass ratio": 2.0, "chirp mass": 10.0}
_PRECESSION_FROM = {"mass ratio": 3.0, "chirp mass": 2.0}
_MOST_GROUPS = 160
"""A group's harmonics take five times as long to build as it does, and three times its memory. So
the heaviest groups have them, in which the most signals are expected for each template."""
_MOST_TEMPLATES = 512
"""Of a group. Those that have harmonics stand for the others too."""

_IN_PLANE = (0.3, 0.95)
"""The spins in the plane, over the largest that is possible, that stand in for an aligned row's.
They are spread evenly over the rows, so a sum over templates is one over that spin too."""
_PRECESSING = 0.5
_MOST_PRECESSING = 0.8
"""The share of a template's signals that precess, and the most that it is taken to be. The rest may
be aligned sources, of which a template cannot tell. Both are choices."""
_LEAST_BETA = 0.02
"""A smaller tilt leaves the sidebands under 0.1% of the power."""
_LONGEST_MODE_S = 16.0
"""A mode passes each frequency long before its template does. It begins no earlier than this, or
than the template if that is longer."""
_SPREAD = 2**0.5
"""The fractional parts of its multiples fill the unit interval evenly."""


@dataclass(frozen=True)
class HarmonicSpan:
    """One kind of a group's further harmonics, for any PSD."""

    plan: HarmonicPlan
    span: Span


def plan_harmonics(bank: Bank, plans: Sequence[GroupPlan], choice: str) -> list[HarmonicPlan]:
    """Return the kinds of harmonics that some groups have, for a `choice` of --harmonics."""
    whole = [number for number, plan in enumerate(plans) if plan.cut == 0 and choice != "none"]
    chirps = chirp_mass(bank.mass1, bank.mass2)
    whole.sort(key=lambda number: -np.median(chirps[plans[number].bank_rows]))
    found: dict[int, list[HarmonicPlan]] = {}
    for number in whole:
        members = plans[number].members(bank)
        if choice == "all":
            chosen = _Chosen(np.arange(len(members)), KINDS, 1.0)
        else:
            chosen = _that_gain(members, has_room=len(found) < _MOST_GROUPS)
        if len(chosen.rows):
            found[number] = list(_plans(number, members, plans[number], chosen))
    return [plan for number in sorted(found) for plan in found[number]]


class _Chosen(NamedTuple):
    """A group's rows that have harmonics, their kinds, and how many rows each stands for."""

    rows: Array
    kinds: tuple[str, ...]
    stands_for: float


def _that_gain(members: Bank, *, has_room: bool) -> _Chosen:
    """Choose for `auto`. A row that precesses by its own spins always has its harmonics."""
    chirp = chirp_mass(members.mass1, members.mass2)
    modes, precesses = (
        (members.mass1 >= least["mass ratio"] * members.mass2) & (chirp >= least["chirp mass"])
        for least in (_MODES_FROM, _PRECESSION_FROM)
    )
    tilted = _is_tilted(members)
    aligned = np.flatnonzero((modes | precesses) & ~tilted & has_room)
    stands_for = max(len(aligned) / _MOST_TEMPLATES, 1)
    evenly = np.arange(0, len(aligned) - 0.5, stands_for).astype(int)
    rows = np.union1d(aligned[evenly], np.flatnonzero(tilted))
    return _Chosen(rows, KINDS if modes.any() else (PRECESSION,), stands_for)


def _is_tilted(members: Bank) -> Array:
    if not members.precesses.any():
        return members.precesses
    return precession.typical_beta(members, precession.in_plane_spin(members)) > _LEAST_BETA


def _plans(number: int, members: Bank, plan: GroupPlan, chosen: _Chosen) -> Iterator[HarmonicPlan]:
    rows, kinds, stands_for = chosen
    own = members.take(rows)
    in_plane = _in_plane_spins(own, plan.bank_rows[rows])
    beta = precession.typical_beta(own, in_plane)
    precessing = np.where(_is_tilted(own), 1, _PRECESSING * stands_for).clip(max=_MOST_PRECESSING)
    for kind in kinds:
        if track := _track(kind, own, in_plane, plan, plan.advance_s[rows]):
            yield HarmonicPlan(
                **vars(track),
                group=number,
                kind=KINDS.index(kind),
                rows=rows,
                in_plane=in_plane,
                beta=beta,
                precessing=precessing.astype(np.float32),
            )


def _in_plane_spins(members: Bank, bank_rows: Array) -> Array:
    """Return each row's own spin in the plane, or the one that stands in for it."""
    low, high = _IN_PLANE
    largest = np.sqrt(np.maximum(1 - members.spin1z**2, low**2))
    stand_in = largest * (low + (high - low) * (bank_rows * _SPREAD % 1))
    return np.where(_is_tilted(members), precession.in_plane_spin(members), stand_in)


def _track(
    kind: str, members: Bank, in_plane: Array, plan: GroupPlan, advance_s: Array
) -> Track | None:
    """Return where one kind of harmonics passes, unless that is outside the band."""
    ratio = MODES.get(kind, 2) / 2
    earlier = replace(members, f_lower=members.f_lower / ratio)
    dominant_hz = coarse_frequencies(earlier.f_lower.min())
    lead_s = coarse_waveforms(earlier, dominant_hz).lead_s - advance_s[:, None]

    lowest_hz, highest_hz = members.f_lower.min(), plan.survey_hz[-1]
    if kind in MODES:
        is_too_early = lead_s.max(axis=0) > max(_LONGEST_MODE_S, plan.longest_lead_s[0])
        lowest_hz = max(lowest_hz, ratio * dominant_hz[is_too_early].max(initial=0))
    if lowest_hz + NARROWEST_BAND_HZ > highest_hz:
        return None
    survey_hz = coarse_frequencies(lowest_hz, highest_hz)
    log_hz = np.log(survey_hz / ratio), np.log(dominant_hz)
    lead_s = lead_s @ np.array([np.interp(*log_hz, own) for own in np.eye(len(dominant_hz))])

    if kind == PRECESSION:
        alpha = precession.angles(
            members, in_plane, np.append(survey_hz, survey_hz + STEP_HZ)
        ).alpha
        here, beside = np.hsplit(alpha, 2)
        later_s = (beside - here) / (2 * np.pi * STEP_HZ)
        lead_s = (lead_s[:, None] - SIDEBANDS[:, None] * later_s[:, None]).reshape(
            -1, len(survey_hz)
        )
    f_lower = np.repeat(members.f_lower.clip(lowest_hz), len(lead_s) // len(members))
    ends_inside = np.any(final_frequencies_hz(members) * ratio < highest_hz)
    return track_of(survey_hz, lead_s, f_lower, has_edges=bool(np.ptp(f_lower) or ends_inside))


def find_harmonic_span(
    members: Bank, group: GroupPlan, plan: HarmonicPlan, weights: Array, settings: FactorSettings
) -> HarmonicSpan:
    """Factorize one kind of the harmonics of a group's `members`, as `find_span` does."""
    own, grid_hz, kind = members.take(plan.rows), plan.grid_hz, KINDS[plan.kind]
    common = carrier_phase(plan)(grid_hz) + 2 * np.pi * np.outer(
        group.advance_s[plan.rows], grid_hz
    )
    if kind == PRECESSION:
        waveforms = templates_at(own, grid_hz) * in_band(own, grid_hz)
    else:
        waveforms = higher_mode(own, MODES[kind], grid_hz) * (grid_hz >= own.f_lower[:, None])
    waveforms = (waveforms / UNIT).astype(np.complex64) * phasors(wrapped(-common))
    if kind == PRECESSION:
        waveforms = waveforms[:, None] * sidebands(own, plan.in_plane, grid_hz)
    rng = np.random.default_rng([settings.seed, int(group.template_ids[0]), 1 + plan.kind])
    span = span_of(waveforms.reshape(-1, len(grid_hz)), grid_hz, weights, settings, rng)
    return HarmonicSpan(plan, span)

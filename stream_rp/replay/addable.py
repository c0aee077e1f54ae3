"""Whether replays can be added to one search, and why not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.core.version import ENGINE_VERSION, RANKING_VERSION, __version__
from stream_rp.errors import InputError
from stream_rp.replay.joining import Joined, triggers_within
from stream_rp.replay.stored import Search, StoredReplay

_DIGESTS = {"bank": "banks", "population": "populations", "glitch-model": "glitch models"}
_VERSIONS = {"engine": ENGINE_VERSION, "ranking": RANKING_VERSION}
_MAY_DIFFER = {
    *("seed", "group_size", "tolerance", "post_merger_s", "stars_look_ahead_less", "stride_s"),
    *("refactorize", "drift_threshold", "min_range_mpc", "max_range_mpc"),
}
"""They decide how the same SNRs are computed, or which times are searched. The stride that does
matter is among the conditions."""
_LONGEST_LOST_S = 16
"""A choice. Two replays may begin or end a detector's strain differently by so much."""
_COMPARED_S = 256
_LOUDEST, _FEWEST = 12, 5
"""Choices. The loudest triggers of so many different seconds are compared, if there are enough."""
_SAME_TRIGGER_S = 0.01
"""Another PSD or calibration moves a template's peak by less than this."""


def require_alike(replays: Sequence[StoredReplay]) -> None:
    """Refuse replays whose rankings or candidates do not mean the same."""
    first = replays[0]
    for replay in replays:
        conditions = replay.entry.search.conditions
        for name, version in _VERSIONS.items():
            if conditions.get(name) != str(version):
                raise InputError(
                    f"{replay.folder}: it is from another release, with {name} version "
                    f"{conditions.get(name)}, and stream-rp {__version__} has {version}. Use that "
                    "release, or replay its strain again"
                )
        if causes := list(dict.fromkeys(_differences(first.entry.search, replay.entry.search))):
            raise _refusal(first, replay, "; ".join(causes))


def require_same_strain(joined: Joined) -> None:
    """Refuse replays of one time, if taking only one of them would lose what the other has."""
    for (counted, other), repeated in joined.repeated.items():
        for detector, samples in repeated.lost.items():
            if samples > _LONGEST_LOST_S * RATE_HZ:
                raise _refusal(
                    counted,
                    other,
                    f"they have searched the same {samples / RATE_HZ:.0f} s with other detectors, "
                    f"and only the second has {detector}. Coincidences need one replay of all",
                )
        if repeated.longest is not None:
            _, (start, end), detector = repeated.longest
            segment = Segment(start, min(end, start + _COMPARED_S * RATE_HZ))
            if _is_other_strain(*(_triggers(own, detector, segment) for own in (counted, other))):
                raise _refusal(
                    counted,
                    other,
                    f"they have other strain for {detector} at the same time, from GPS "
                    f"{start / RATE_HZ:.0f} on. Give simulations different --start times",
                )


def _refusal(one: StoredReplay, other: StoredReplay, cause: str) -> InputError:
    return InputError(f"{one.folder} and {other.folder} cannot be added: {cause}")


def _differences(one: Search, other: Search) -> Iterator[str]:
    for name in sorted({*one.conditions, *other.conditions}):
        values = one.conditions.get(name), other.conditions.get(name)
        if values[0] != values[1] and name in _DIGESTS:
            yield f"they have different {_DIGESTS[name]}"
        elif values[0] != values[1]:
            yield f"--{name} is {values[0]} and {values[1]}"
    settings = [asdict(own.bank.settings) | asdict(own.settings) for own in (one, other)]
    for name in sorted(settings[0].keys() - _MAY_DIFFER):
        option = name.removesuffix("_hz").replace("_", "-")
        if settings[0][name] != settings[1][name] and option not in one.conditions:
            yield f"--{option} is {settings[0][name]} and {settings[1][name]}"
    # A background holds for any common factor on the rates, but one rate is fitted to all.
    if one.conditions.get("population") == other.conditions.get("population") and not math.isclose(
        one.population.rate, other.population.rate, rel_tol=1e-6
    ):
        yield "their populations have different rates"
    if bool(one.injections) != bool(other.injections):
        yield f"only the {'first' if one.injections else 'second'} has --injections"
    elif one.injections != other.injections:
        yield "they have different sets of --injections"
    if one.is_simulated != other.is_simulated:
        yield f"only the {'first' if one.is_simulated else 'second'} is of simulated strain"


def _triggers(replay: StoredReplay, detector: str, segment: Segment) -> Array:
    """Return the (3, n) times, templates and SNRs of one detector's triggers."""
    batches = [
        np.array([columns["end_time"], columns["template_id"], columns["snr"]])
        for _, name, columns in triggers_within(replay, segment)
        if name == detector
    ]
    return np.hstack([np.empty((3, 0)), *batches])


def _is_other_strain(one: Array, other: Array) -> bool:
    """Tell whether most of the loudest triggers of one replay are not among another's."""
    by_snr = other[:, np.argsort(-other[2])]
    firsts = np.sort(np.unique(np.floor(by_snr[0]), return_index=True)[1])[:_LOUDEST]
    found = sum(
        bool(np.any((np.abs(one[0] - time_s) < _SAME_TRIGGER_S) & (one[1] == template)))
        for time_s, template, _ in by_snr[:, firsts].T
    )
    return len(firsts) >= _FEWEST and found < len(firsts) / 4

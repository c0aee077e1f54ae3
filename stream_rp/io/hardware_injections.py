"""When a detector says that a signal was put into it by moving its mirrors."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_rp.core.time import Segment, to_samples
from stream_rp.io.state import StateRule, gwosc_flags
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.noise.blocks import true_segments
from stream_rp.significance.record import Record

_STATE_VECTOR = re.compile(r"^[HL]1:(GDS|DCS)-CALIB_STATE_VECTOR|^V1:DQ_ANALYSIS_STATE_VECTOR")
"""LIGO's and Virgo's have the bits of PyCBC's NO_HWINJ. Any other may mean something else."""
_GWOSC_FLAGS = ("NO_STOCH_HW_INJ", "NO_CBC_HW_INJ", "NO_BURST_HW_INJ", "NO_DETCHAR_HW_INJ")
"""The same four in GWOSC's masks. The fifth, of continuous waves, is off most of the time."""
REACH = to_samples(2.0)
"""An injection this near to a candidate counts, as in gwcelery's check_vector_prepost."""
_CHUNK = 4096
"""A choice: the values that are read at once, which are 256 s of a state vector."""


def with_hardware_injections(
    detector: str, strain: Sequence[StoredSeries], stored: Sequence[StoredSeries]
) -> list[StoredSeries]:
    """Return `strain` with the injections that the state vectors among `stored` tell of."""
    rules = [rule for name, rule in gwosc_flags(detector, stored).items() if name in _GWOSC_FLAGS]
    rules += [
        StateRule.parse(f"{channel}:NO_HWINJ")
        for channel in sorted({series.channel for series in stored})
        if channel.startswith(f"{detector}:") and _STATE_VECTOR.search(channel)
    ]
    states = [
        _Injections(rule, series)
        for rule in rules
        for series in stored
        if series.channel == rule.channel
    ]
    return [
        replace(series, injections=tuple(own for own in states if own.is_beside(series)))
        for series in strain
    ]


def near_candidate(record: Record) -> Segment:
    """Return the samples in which an injection makes a candidate one."""
    sample = to_samples(record.trigger_gps)
    return Segment(sample - REACH, sample + REACH)


def has_hardware_injection(record: Record, strain: Mapping[str, Timeline]) -> bool:
    """Tell whether stored strain has one near a candidate, in any of its detectors."""
    names = record.detectors.keys() & strain.keys()
    return any(strain[name].hardware_injections(near_candidate(record)) for name in names)


class _Injections:
    """Gives the times at which a state vector breaks a rule. A value of 0 or NaN says nothing."""

    def __init__(self, rule: StateRule, state: StoredSeries) -> None:
        self._rule = rule
        self._state = state
        self._latest: tuple[int, list[Segment]] | None = None
        """The number of the chunk that was read last, and its injections."""

    def is_beside(self, strain: StoredSeries) -> bool:
        return self._state.start_gps < strain.end_gps and strain.start_gps < self._state.end_gps

    def __call__(self, start_gps: float, end_gps: float) -> list[Segment]:
        """Return samples of the analysis rate: all between the two times, and perhaps more."""
        state = self._state
        first = max(0, math.floor((start_gps - state.start_gps) * state.rate_hz))
        last = min(state.length, math.ceil((end_gps - state.start_gps) * state.rate_hz))
        if first >= last:
            return []
        chunks = range(first // _CHUNK, (last - 1) // _CHUNK + 1)
        return [segment for number in chunks for segment in self._in_chunk(number)]

    def _in_chunk(self, number: int) -> list[Segment]:
        latest = self._latest
        if latest is None or latest[0] != number:
            state = self._state
            first = number * _CHUNK
            values = state.read(first, min(first + _CHUNK, state.length))
            runs = true_segments((np.abs(values) > 0) & ~self._rule.passes(values), first)
            times_gps = state.start_gps + np.reshape(runs, (-1, 2)) / state.rate_hz
            segments = [Segment(*map(to_samples, pair)) for pair in times_gps.tolist()]
            self._latest = latest = number, segments
        return latest[1]

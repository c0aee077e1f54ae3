"""State vectors: channels of bits that say when the strain beside them is fit to search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.timeline import StoredSeries

_OBSERVING = 0b11
"""In LIGO's and Virgo's state vectors: the strain is good, and the detector is meant to observe."""


@dataclass(frozen=True)
class StateRule:
    """Strain counts where `channel` has all the bits of `on` and none of `off`."""

    channel: str
    on: int = _OBSERVING
    off: int = 0

    @classmethod
    def parse(cls, text: str) -> "StateRule":
        """Read ``H1:NAME``, ``H1:NAME:ON`` or ``H1:NAME:ON:OFF``."""
        detector, name, *masks = [*text.split(":"), ""][: max(2, text.count(":") + 1)]
        try:
            if not name or len(masks) > 2 or any(not 0 <= int(m, 0) < 2**32 for m in masks):
                raise ValueError(text)
        except ValueError:
            raise InputError(
                f"--state-channel {text}: expected DETECTOR:NAME, and then perhaps the bits that "
                "must be on and those that must be off, as in H1:DMT-DQ_VECTOR:0:0b110"
            ) from None
        return cls(f"{detector.upper()}:{name}", *(int(mask, 0) for mask in masks))

    def passes(self, state: Array) -> Array:
        """Return which values of the channel allow a search. A missing one does not."""
        known = np.isfinite(state)
        bits = np.where(known, state, 0).astype(np.int64)
        return np.asarray(known & (bits & self.on == self.on) & (bits & self.off == 0))


def masked(strain: StoredSeries, states: Sequence[StoredSeries], rule: StateRule) -> StoredSeries:
    """Return `strain` with NaN wherever the series of the rule's channel do not allow it."""
    end_gps = strain.start_gps + strain.length / strain.rate_hz
    beside = [
        state
        for state in states
        if state.start_gps < end_gps
        and strain.start_gps < state.start_gps + state.length / state.rate_hz
    ]
    return replace(
        strain, masks=(*strain.masks, repr(rule)), read=partial(_read, strain, beside, rule)
    )


def _read(
    strain: StoredSeries, states: Sequence[StoredSeries], rule: StateRule, first: int, last: int
) -> Array:
    allowed, middles = np.zeros(last - first, bool), np.arange(first, last) + 0.5
    for state in states:
        since_s = strain.start_gps - state.start_gps + middles / strain.rate_hz
        index = np.floor(since_s * state.rate_hz).astype(int)
        inside = (index >= 0) & (index < state.length)
        if inside.any():
            low, high = index[inside][[0, -1]].tolist()
            allowed[inside] = rule.passes(state.read(low, high + 1))[index[inside] - low]
    return np.where(allowed, strain.read(first, last), np.nan)

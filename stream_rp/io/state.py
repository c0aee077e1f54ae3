"""State vectors: channels of bits that say when the strain beside them is fit to search."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment, subtract
from stream_rp.errors import InputError
from stream_rp.io.timeline import StoredSeries
from stream_rp.noise.blocks import true_segments

_log = logging.getLogger(__name__)

# The bits under the names that gwcelery (tasks/detchar.py) and PyCBC (frame/__init__.py) give them.
# A set bit always means good, even where PyCBC's name is that of the fault.
_BITS = {
    # LIGO's GDS-CALIB_STATE_VECTOR and Virgo's DQ_ANALYSIS_STATE_VECTOR
    "HOFT_OK": 1 << 0,
    "OBSERVATION_INTENT": 1 << 1,
    "SCIENCE_INTENT": 1 << 1,
    "SCIENCE_QUALITY": 1 << 2,
    "NO_STOCH_HW_INJ": 1 << 5,
    "NO_CBC_HW_INJ": 1 << 6,
    "NO_BURST_HW_INJ": 1 << 7,
    "NO_DETCHAR_HW_INJ": 1 << 8,
    "NO_HWINJ": 0b1111 << 5,
    # Virgo's alone
    "GOOD_DATA_QUALITY_CAT1": 1 << 10,
    "VIRGO_GOOD_DQ": 1 << 10,
    # LIGO's DMT-DQ_VECTOR
    "NO_OMC_DCPD_ADC_OVERFLOW": 1 << 1,
    "OMC_DCPD_ADC_OVERFLOW": 1 << 1,
    "NO_DMT-ETMY_ESD_DAC_OVERFLOW": 1 << 2,
    "ETMY_ESD_DAC_OVERFLOW": 1 << 2,
    "ETMX_ESD_DAC_OVERFLOW": 1 << 4,
}
_OBSERVING = _BITS["HOFT_OK"] | _BITS["OBSERVATION_INTENT"]
_NO_OVERFLOW = _BITS["OMC_DCPD_ADC_OVERFLOW"] | _BITS["ETMY_ESD_DAC_OVERFLOW"]
_USUAL_RULES = {
    "DMT-DQ_VECTOR": _NO_OVERFLOW,
    "DQ_ANALYSIS_STATE_VECTOR": _OBSERVING | _BITS["GOOD_DATA_QUALITY_CAT1"],
}
"""The bits that must be on if the user gives none, by how the channel's name begins.

Any other channel is taken for a state vector like LIGO's. Hardware injections are let through,
since they are made to test searches.
"""

_GWOSC_MASK = re.compile(r"(?:(?P<detector>\w\d):)?(?:GWOSC|LOSC)\S*(?P<kind>DQ|INJ)MASK")
_GWOSC_FLAGS = {
    "DQ": "DATA CBC_CAT1 CBC_CAT2 CBC_CAT3 BURST_CAT1 BURST_CAT2 BURST_CAT3",
    "INJ": "NO_CBC_HW_INJ NO_BURST_HW_INJ NO_DETCHAR_HW_INJ NO_CW_HW_INJ NO_STOCH_HW_INJ",
}
"""From bit 0 on, as GWOSC's files of GW150914 and GW190425 name them."""


@dataclass(frozen=True)
class StateRule:
    """Strain counts where `channel` has all the bits of `on` and none of `off`."""

    channel: str
    on: int = _OBSERVING
    off: int = 0
    flag: str = ""
    """GWOSC's name for the rule, if it is one of theirs."""

    @classmethod
    def parse(cls, text: str) -> "StateRule":
        """Read ``H1:NAME``, ``H1:NAME:ON`` or ``H1:NAME:ON:OFF``.

        ON and OFF are numbers such as ``0b110``, or names of bits joined by commas.
        """
        detector, _, rest = text.partition(":")
        name, *masks = rest.split(":")
        if not name or len(masks) > 2:
            raise InputError(
                f"--state-channel {text}: expected DETECTOR:NAME, and then perhaps the bits that "
                "must be on and those that must be off, as in H1:DMT-DQ_VECTOR:0b110"
            )
        rule = cls(
            channel=f"{detector.upper()}:{name}",
            on=_parse_bits(masks[0], text) if masks else _usual_bits(name),
            off=_parse_bits(masks[1], text) if len(masks) == 2 else 0,
        )
        if both := rule.on & rule.off:
            raise InputError(f"--state-channel {text}: the bits {both:#b} cannot be on and off")
        if name.startswith("DMT-DQ_VECTOR") and rule.off & _NO_OVERFLOW:
            _log.warning(
                "--state-channel %s searches only bad time, since a set bit there means good. "
                "For the good time, give %s:%s",
                text,
                rule.channel,
                bin(rule.on | rule.off),
            )
        return rule

    @property
    def detector(self) -> str:
        """The detector whose strain it judges."""
        return self.channel.partition(":")[0]

    def passes(self, state: Array) -> Array:
        """Return which values of the channel allow a search. A missing one does not."""
        known = np.abs(state) < 2.0**63  # This is false for NaN too.
        bits = np.where(known, state, 0).astype(np.int64)
        return np.asarray(known & (bits & self.on == self.on) & (bits & self.off == 0))

    def apply(self, strain: StoredSeries, states: Sequence[StoredSeries]) -> StoredSeries:
        """Mask `strain` wherever `states`, the series of the rule's channel, do not allow it."""
        beside = [
            state
            for state in states
            if state.start_gps < strain.end_gps and strain.start_gps < state.end_gps
        ]
        return strain.with_mask(_StateMask(self, strain, beside))


def _usual_bits(name: str) -> int:
    known = (bits for channel, bits in _USUAL_RULES.items() if name.startswith(channel))
    return next(known, _OBSERVING)


def _parse_bits(text: str, option: str) -> int:
    mask = 0
    for word in text.upper().split(","):
        try:
            bits = _BITS.get(word.strip()) or int(word, 0)
        except ValueError:
            raise InputError(
                f"--state-channel {option}: {word!r} is neither a number such as 0b110 nor one of "
                + ", ".join(_BITS)
            ) from None
        if not 0 <= bits < 2**32:
            raise InputError(f"--state-channel {option}: {word} does not fit in 32 bits")
        mask |= bits
    return mask


@dataclass(frozen=True)
class _StateMask:
    rule: StateRule
    strain: StoredSeries = field(repr=False)
    states: Sequence[StoredSeries] = field(repr=False)

    @property
    def name(self) -> str:
        if self.rule.flag:
            return f"GWOSC's flag {self.rule.flag} (see --quality)"
        off = f" and {self.rule.off:#b} off" if self.rule.off else ""
        return f"the rule that {self.rule.channel} has the bits {self.rule.on:#b} on{off}"

    def excluded(self, samples: Segment) -> list[Segment]:
        start_gps, end_gps = self.strain.start_gps + np.array(samples) / self.strain.rate_hz
        allowed: list[Segment] = []
        for state in self.states:
            first = max(0, math.floor((start_gps - state.start_gps) * state.rate_hz))
            last = min(state.length, math.ceil((end_gps - state.start_gps) * state.rate_hz))
            if first < last:
                good = true_segments(self.rule.passes(state.read(first, last)), first)
                good_gps = state.start_gps + np.reshape(good, (-1, 2)) / state.rate_hz
                allowed += self.strain.samples_in(good_gps)
        return subtract([samples], allowed)


def gwosc_flags(detector: str, stored: Sequence[StoredSeries]) -> dict[str, StateRule]:
    """Return a rule for each flag, such as ``CBC_CAT1``, in a detector's masks from GWOSC.

    GWOSC's frames name the bits in the channel's unit, as in ``0:DATA 1:CBC_CAT1``.
    """
    flags = {}
    for series in stored:
        mask = _GWOSC_MASK.fullmatch(series.channel)
        if mask and mask["detector"] in (None, detector):
            named = re.findall(r"\b([12]?\d|3[01]):(\w+)", series.unit)
            for bit, name in named or enumerate(_GWOSC_FLAGS[mask["kind"]].split()):
                flags[name] = StateRule(series.channel, on=1 << int(bit), flag=name)
    return flags

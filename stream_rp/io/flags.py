"""Data-quality channels such as iDQ's, which flag times that are searched but suspect."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from stream_rp.core.time import Segment, to_samples
from stream_rp.errors import InputError
from stream_rp.io.timeline import StoredSeries
from stream_rp.noise.blocks import true_segments

_log = logging.getLogger(__name__)
_USUAL_LIMITS = {"IDQ-FAP": (False, 1e-3), "IDQ-LOGLIKE": (True, 5.0)}
"""By how the channel's name begins: whether high values are bad, and a limit, which is a choice."""


@dataclass(frozen=True)
class FlagRule:
    """Strain is flagged where `channel` is above `limit`, or else below it."""

    channel: str
    is_above: bool
    limit: float

    @classmethod
    def parse(cls, text: str) -> "FlagRule":
        """Read ``H1:NAME:above:X`` or ``H1:NAME:below:X``, or ``H1:NAME`` for iDQ's channels."""
        detector, name, *rule = text.split(":")
        channel = f"{detector.upper()}:{name}"
        for start, usual in _USUAL_LIMITS.items():
            if not rule and name.startswith(start):
                return cls(channel, *usual)
        try:
            side, limit = rule
            if math.isnan(float(limit)):
                raise ValueError(limit)
            return cls(channel, {"above": True, "below": False}[side.lower()], float(limit))
        except (KeyError, ValueError):
            raise InputError(
                f"--dq-channel {text}: say which values are bad, as in {channel}:above:0.9 or "
                f"{channel}:below:1e-3"
            ) from None

    @property
    def detector(self) -> str:
        """The detector whose strain it judges."""
        return self.channel.partition(":")[0]

    def apply(self, strain: StoredSeries, stored: Sequence[StoredSeries]) -> StoredSeries:
        """Return `strain` with this rule's flags. Without the channel it is searched unflagged."""
        own = [series for series in stored if series.channel == self.channel]
        if not own:
            _warn_once(f"--dq-channel {self.channel}: strain that lacks it is searched unflagged")
        return replace(strain, flags=(*strain.flags, *(partial(self._flagged, s) for s in own)))

    def _flagged(self, series: StoredSeries, start_gps: float, end_gps: float) -> list[Segment]:
        """Return the flagged samples of the analysis rate, between two times. NaN flags nothing."""
        first = max(0, math.floor((start_gps - series.start_gps) * series.rate_hz))
        last = min(series.length, math.ceil((end_gps - series.start_gps) * series.rate_hz))
        if first >= last:
            return []
        values = series.read(first, last)
        runs = true_segments(values > self.limit if self.is_above else values < self.limit, first)
        times_gps = series.start_gps + np.reshape(runs, (-1, 2)) / series.rate_hz
        return [Segment(to_samples(start), to_samples(end)) for start, end in times_gps.tolist()]


@cache
def _warn_once(message: str) -> None:
    _log.warning("%s", message)

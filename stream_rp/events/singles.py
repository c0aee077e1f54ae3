"""Triggers without a partner, judged by what the other detectors' SNR series show."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, clip_segments, covers, to_sample
from stream_rp.events import consistency
from stream_rp.events.ranking import rank_singles
from stream_rp.search.correlator import Correlator
from stream_rp.search.snr_series import SnrSeries

DRAWS = 16
"""How many other times of the series stand in for time slides."""
_CLEARANCE = RATE_HZ // 6
_EDGE = RATE_HZ // 16


@dataclass(frozen=True)
class Single:
    """One detector's best trigger in a stretch of time."""

    detector: str
    trigger: np.void
    ranking: float
    slid: Array
    """(DRAWS,) the ranking with the other detectors' series taken at other times."""


def follow_up(
    detector: str, trigger: np.void, correlators: Mapping[str, Correlator], snr_threshold: float
) -> Single:
    """Rank a trigger of the latest stride with the series of every other live detector."""
    sample = to_sample(trigger["time_ns"])
    ranking = np.full(1 + DRAWS, rank_singles(np.asarray(trigger)))
    for name, correlator in correlators.items():
        # A gate takes a signal out too, so then the silence says nothing.
        gated = clip_segments(correlator.gates, Segment(sample - _CLEARANCE, sample + _CLEARANCE))
        if name == detector or gated or not covers(correlator.searched, sample):
            continue
        known, series = correlator.known(), SnrSeries(correlator, int(trigger["template_id"]))
        here, elsewhere = sample - known.start, np.arange(_EDGE, correlator.valid - _EDGE)
        elsewhere = elsewhere[np.abs(elsewhere - here) > _CLEARANCE]
        at = np.array([here, *elsewhere[np.linspace(0, len(elsewhere) - 1, DRAWS).astype(int)]])
        seen = series.snr_series(known), series.sigmasq
        ranking += consistency.of_series((detector, name), trigger, *seen, at, snr_threshold)
    return Single(detector, trigger, float(ranking[0]), ranking[1:])

"""The noise that a candidate is judged by: its detectors' background, without its own triggers."""

from typing import NamedTuple

import numpy as np

from stream_rp.core.time import Segment, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.events.thinning import relative, slide_weights
from stream_rp.significance.background import Background, Histogram
from stream_rp.significance.signal_times import SignalTimes

_DRIFT = 0.05
"""A candidate and its slides may have their offsets from two strides, which differ by less."""


class OtherNoise(NamedTuple):
    """The histograms of the ranking and of the relative ranking."""

    histogram: Histogram
    relative: Histogram
    own_slides: int
    """How many of the candidate's own slides rank as high as it does."""


def other_noise(
    candidate: Candidate,
    background: Background,
    signals: SignalTimes,
    injected: SignalTimes | None = None,
) -> OtherNoise:
    """Return it. Own slides in which another detector holds one of the `signals` do not count.

    If the background has the candidate's time, it has its slides, and they are taken out. That does
    not hold at the times that are `injected`, nor at any if that is None.
    """
    kind = candidate.template.warning_hz, candidate.live
    histogram, by_relative = background.of(*kind), background.relative_of(*kind)
    rankings = candidate.own_rankings[~signals.touches(candidate.own_samples)]
    relative_rankings = relative(rankings, candidate.expected.offset)
    weights = slide_weights(relative_rankings, len(candidate.live))
    sample = to_sample(candidate.time_ns)
    moment = Segment(sample, sample + 1)
    if injected is not None and histogram.counted(moment) and not injected.near(moment):
        histogram = histogram.without(rankings, weights)
        by_relative = by_relative.without(relative_rankings, weights, slack=_DRIFT)
    louder = weights[rankings >= np.float32(candidate.ranking_statistic)]
    return OtherNoise(histogram, by_relative, int(louder.sum()))

"""A candidate's significance, from a whole search's background and fitted rate."""

from typing import NamedTuple

import numpy as np

from stream_rp.events.candidate import Candidate
from stream_rp.significance.background import Background
from stream_rp.significance.rates import _p_astro, rates
from stream_rp.significance.signal_times import SignalTimes


class Final(NamedTuple):
    """A record's `far_final_hz` and `p_astro_final`."""

    far_hz: float
    p_astro: float


def final_significance(
    candidate: Candidate, background: Background, injected: SignalTimes | None = None
) -> Final:
    """Judge a candidate that is not in the background. Its slides near `injected` do not count."""
    own = int(np.count_nonzero(~(injected or SignalTimes()).touches(candidate.own_samples)))
    histogram = background.of(candidate.template.warning_hz, candidate.live)
    ranking, offset = candidate.ranking_statistic, candidate.sensitivity_offset
    far_hz = rates(ranking, offset, own, histogram)[2]
    factor = background.rate.mean_factor if background.rate else 1.0
    return Final(far_hz, _p_astro(ranking - offset, far_hz, factor * candidate.signal_rate_hz)[0])

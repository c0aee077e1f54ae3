"""A candidate's significance, from a whole search's background and fitted rate."""

from typing import NamedTuple

from stream_rp.events.candidate import Candidate
from stream_rp.significance.background import Background
from stream_rp.significance.odds import probability, signal_odds
from stream_rp.significance.other_noise import OtherNoise, other_noise
from stream_rp.significance.rates import rates
from stream_rp.significance.signal_times import SignalTimes


class Final(NamedTuple):
    """A record's `far_final_hz`, `p_astro_final` and `far_final_is_modelled`."""

    far_hz: float
    p_astro: float
    is_modelled: bool = False


def final_significance(
    candidate: Candidate, background: Background, injected: SignalTimes | None = None
) -> Final:
    """Judge a candidate that is not in the background. Its slides near `injected` do not count."""
    noise = other_noise(candidate, background, injected or SignalTimes())
    rate = background.rate
    factor = rate.mean_factor * rate.share_present(candidate.relative_ranking) if rate else 1.0
    return judged_by(candidate, noise, factor)


def judged_by(candidate: Candidate, noise: OtherNoise, factor: float) -> Final:
    """Judge a candidate, where signals come at `factor` times the population's rate."""
    counted_hz, is_upper_limit, far_hz = rates(
        candidate.ranking_statistic, candidate.expected.offset, noise.own_slides, noise.histogram
    )
    odds = factor * signal_odds(candidate, noise.relative)
    return Final(far_hz, probability(odds), counted_hz is None or is_upper_limit)

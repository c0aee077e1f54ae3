"""From a ranking and a background to a false-alarm rate, and to what follows from that."""

from dataclasses import dataclass

from stream_rp.events.candidate import Candidate
from stream_rp.settings import SearchSettings
from stream_rp.significance.background import Histogram
from stream_rp.significance.odds import odds_by_ranking, probability, signal_odds
from stream_rp.significance.other_noise import OtherNoise

# These four are choices.
_SHORTEST_S = 60.0
"""With less data than this, a rate rests on too few triggers to publish a candidate by."""
_AMPLE_S = 600.0
"""With less background than this, a few loud signals could pass for the noise."""
_CONFIDENT_CHANCE = 0.02
"""So one search in fifty takes its loudest noise for a signal, and leaves it out of the slides."""
_CONFIDENT_P_ASTRO = 0.9
"""So about one noise candidate is taken out for a hundred signals."""

LOUD = 16.0
"""Noise reaches a relative ranking of 11 once a day, and so this less than once in ten days, even
at half the slope. It holds whatever signals have got into the background."""
CONFIRMED = 4.0
"""N is a likelihood ratio, so noise gives ln N above 4 with a chance below exp(-4), or 2%."""
_P_ASTRO_STEP = 0.01
"""A probability is shown to this precision."""


@dataclass(frozen=True)
class Significance:
    """A candidate's false-alarm rate, and what follows from it."""

    far_hz: float | None
    is_upper_limit: bool
    """Whether the candidate is louder than all background."""
    estimate_hz: float
    """It is `far_hz` where the slides reach, and comes from the background's model beyond."""
    p_astro: float
    p_astro_is_lower_limit: bool
    """Whether the ranking speaks for more than the background can yet confirm."""
    published: bool
    confident: bool
    """Whether it is so surely a signal that it is left out of the background."""


def significance(candidate: Candidate, noise: OtherNoise, search: SearchSettings) -> Significance:
    """Judge a candidate, at the population's rate of signals."""
    histogram = noise.histogram
    far_hz, is_upper_limit, estimate_hz = rates(
        candidate.ranking_statistic, candidate.expected.offset, noise.own_slides, histogram
    )
    # This is what the same triggers would rank in reference detectors.
    loud = candidate.ranking_statistic - candidate.sensitivity_offset >= search.ranking_threshold
    if far_hz is None or histogram.real_s < min(_SHORTEST_S, 1 / search.far_threshold_hz):
        published = loud
    else:
        too_short = is_upper_limit or histogram.slid_s < _AMPLE_S
        published = far_hz <= search.far_threshold_hz or (loud and too_short)

    p_astro = probability(signal_odds(candidate, noise.relative))
    by_ranking = probability(odds_by_ranking(candidate))
    # A lone detector's background keeps faint signals, so even a counted rate may be too high.
    is_unsure = far_hz is None or is_upper_limit or len(candidate.live) == 1
    return Significance(
        far_hz=far_hz,
        is_upper_limit=is_upper_limit,
        estimate_hz=estimate_hz,
        p_astro=p_astro,
        p_astro_is_lower_limit=is_unsure and by_ranking > p_astro + _P_ASTRO_STEP,
        published=published,
        confident=is_confident(candidate, estimate_hz, p_astro, histogram.real_s),
    )


def is_confident(candidate: Candidate, far_hz: float, p_astro: float, observed_s: float) -> bool:
    """Tell whether a candidate is so surely a signal that it is left out of the background.

    No glitch is confirmed by another detector. But one of a new kind may be loud, and it then has
    fainter ones beside it in the background, which hold its p_astro down.
    """
    is_loud = candidate.relative_ranking >= LOUD
    is_rare = far_hz * max(observed_s, _AMPLE_S) < _CONFIDENT_CHANCE
    if candidate.ranking_terms["network"] > CONFIRMED and (is_loud or is_rare):
        return True
    return p_astro > (0.5 if is_loud else _CONFIDENT_P_ASTRO)


def rates(
    ranking: float, offset: float, own_slides: int, histogram: Histogram
) -> tuple[float | None, bool, float]:
    """Return the counted rate, whether that is an upper limit, and the best estimate.

    `offset` is that of the detectors' `Expectation`. Without its own slides, the first glitch of a
    new kind would seem rare.
    """
    if histogram.slid_s == 0:
        return None, False, histogram.model_far_hz(ranking, offset)
    louder = histogram.louder(ranking)
    own = max(own_slides, 1)
    # Among louder ones the candidate counts half, which is unbiased. Beyond them it counts whole.
    if louder >= 0.5:
        far_hz = (louder + own / 2) / histogram.slid_s
        return far_hz, False, far_hz
    far_hz = (louder + own) / histogram.slid_s
    return far_hz, True, min(histogram.model_far_hz(ranking, offset), far_hz)

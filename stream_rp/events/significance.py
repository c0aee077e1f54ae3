"""From a ranking to a false-alarm rate, and to the decision to publish."""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.events.background import Background, BackgroundHistogram
from stream_rp.events.candidate import Candidate, Significance
from stream_rp.events.ranking import CONSTANT
from stream_rp.settings import SearchSettings

_SHORTEST_S = 60.0
"""With less data than this, a rate rests on too few triggers to publish a candidate by."""
_AMPLE_S = 600.0
"""With less background than this, a few loud signals could pass for the noise."""
_CONFIDENT_CHANCE = 0.02
_CONFIDENT_RANKING = 18.0
"""Noise ranks this high less than once a month, whatever signals have got into the background."""
_CONFIRMED = 4.0
"""Noise in the other detectors adds this much to a ranking in fewer than 2% of all looks."""
_SIGNALS_PER_UNIT = 0.15
"""The most signals that one unit of ranking holds, for each that is above SNR 6 in one detector."""


def judge(
    candidate: Candidate,
    live: tuple[str, ...],
    own_slides: Array,
    background: Background,
    search: SearchSettings,
    signals_hz: float,
) -> Significance:
    """Count the louder noise, which includes what the candidate's own triggers make in slides.

    `signals_hz` is the rate of signals in a detector of the background's reference volume.
    """
    ranking = candidate.ranking_statistic
    histogram = background.histogram_of(live)
    far_hz, is_upper_limit, estimate_hz = rates(ranking, own_slides, histogram)

    loud = ranking >= search.ranking_threshold
    if far_hz is None or histogram.real_s < min(_SHORTEST_S, 1 / search.far_threshold_hz):
        published = loud
    else:
        too_short = is_upper_limit or histogram.slid_s < _AMPLE_S
        published = far_hz <= search.far_threshold_hz or (loud and too_short)

    rare = estimate_hz * max(histogram.real_s, _AMPLE_S) < _CONFIDENT_CHANCE
    confirmed = candidate.ranking_terms["network"] > _CONFIRMED
    return Significance(
        far_hz=far_hz,
        is_upper_limit=is_upper_limit,
        estimate_hz=estimate_hz,
        p_astro=_p_astro(ranking, estimate_hz, signals_hz),
        published=published,
        confident=confirmed and (rare or ranking >= _CONFIDENT_RANKING),
        live=live,
        own_slides=own_slides,
    )


def _p_astro(ranking: float, far_hz: float, signals_hz: float) -> float:
    """Return the probability of a signal, from the odds that the ranking stands for.

    Those hold for the noise that the ranking knows. Slides may show more. Noise thins out by a
    factor e for each unit of ranking, so its rate for each unit is the false-alarm rate.
    """
    odds = signals_hz * min(np.exp(min(ranking - CONSTANT, 100)), _SIGNALS_PER_UNIT / far_hz)
    return float(odds / (1 + odds))


def final_far_hz(candidate: Candidate, background: Background) -> float:
    """Return a candidate's estimated rate from all the background, that after it included."""
    verdict = candidate.significance
    histogram = background.histogram_of(verdict.live)
    if not verdict.confident:
        histogram = histogram.without(verdict.own_slides)
    return rates(candidate.ranking_statistic, verdict.own_slides, histogram)[2]


def rates(
    ranking: float, own_slides: Array, histogram: BackgroundHistogram
) -> tuple[float | None, bool, float]:
    """Return the counted rate, whether that is an upper limit, and the best estimate.

    Without its own slides, the first glitch of a new kind would seem rare.
    """
    if histogram.slid_s == 0:
        return None, False, histogram.model_far_hz(ranking)
    louder = histogram.louder(ranking)
    own = max(int(np.count_nonzero(own_slides >= ranking)), 1)
    # Among louder ones the candidate counts half, which is unbiased. Beyond them it counts whole.
    if louder >= 0.5:
        far_hz = (louder + own / 2) / histogram.slid_s
        return far_hz, False, far_hz
    far_hz = (louder + own) / histogram.slid_s
    return far_hz, True, min(histogram.model_far_hz(ranking), far_hz)

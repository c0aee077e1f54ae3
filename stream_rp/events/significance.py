"""From a ranking to a false-alarm rate, and to the decision to publish."""

import numpy as np

from stream_rp.events.background import BackgroundHistogram
from stream_rp.events.candidate import Candidate, Significance
from stream_rp.events.ranking import reweighted_snr
from stream_rp.events.singles import DRAWS
from stream_rp.settings import SearchSettings

_SHORTEST_S = 60.0
"""With less data than this, a rate rests on too few triggers to publish a candidate by."""
_AMPLE_S = 600.0
"""With less background than this, a few loud signals could pass for the noise."""
_CONFIDENT_CHANCE = 0.02
_CONFIDENT_SNR = 7.0
"""Clean triggers this loud in two detectors are a signal, however short the background is."""


def own_share_matters(candidate: Candidate, histogram: BackgroundHistogram) -> bool:
    """Tell whether so little noise is louder that the candidate's own slides would add to it."""
    if histogram.slid_s == 0:
        return False
    slides = histogram.slid_s / histogram.real_s
    return histogram.louder(candidate.ranking_statistic) < 10 * slides


def judge(
    candidate: Candidate,
    histogram: BackgroundHistogram,
    own_share: float,
    search: SearchSettings,
) -> Significance:
    """Count the louder noise. `own_share` is what the candidate's own triggers add to it."""
    ranking, coincident = candidate.ranking_statistic, len(candidate.triggers) > 1
    loud = ranking >= search.ranking_threshold
    obvious = clean_triggers(candidate, _CONFIDENT_SNR) > 1
    if histogram.slid_s == 0:
        return Significance(published=loud, confident=obvious)
    slides, louder = histogram.slid_s / histogram.real_s, histogram.louder(ranking)
    # Without a partner, a trigger is slid against only a few stretches of the others' series.
    least = 1.0 if coincident else max(1.0, slides / DRAWS)
    # Among louder ones the candidate counts half, which is unbiased. Beyond them it counts whole.
    is_upper_limit = louder < 0.5
    far_hz = (louder + max(own_share, least) * (1 if is_upper_limit else 0.5)) / histogram.slid_s
    rare = coincident and far_hz * histogram.real_s < _CONFIDENT_CHANCE
    published = loud and (is_upper_limit or histogram.slid_s < _AMPLE_S)
    if histogram.real_s >= min(_SHORTEST_S, 1 / search.far_threshold_hz):
        published |= far_hz <= search.far_threshold_hz
    else:
        published = loud
    return Significance(far_hz, is_upper_limit, published, rare or obvious)


def clean_triggers(candidate: Candidate, snr: float) -> int:
    """Count the detectors with this re-weighted SNR, and the chi-squared of a signal."""
    return sum(
        bool(
            reweighted_snr(np.asarray(seen)) >= snr and seen["chisq"] <= 2 + seen["snr"] ** 2 / 500
        )
        for seen in candidate.detectors.values()
    )

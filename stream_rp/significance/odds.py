"""A candidate's odds of being a signal: the rate of signals like it, over that of noise like it.

With the rate R of signals above SNR 6 in its detectors, and its relative ranking y,

    K = R f(y) / n(y).

f is the share of those signals, and n the rate of noise, in one unit of y. The slides give n. If
the noise is what the ranking takes it for, then f / n = exp(y - 3) s.
"""

import math
from typing import NamedTuple

from stream_rp.events.candidate import Candidate
from stream_rp.events.ranking import CONSTANT
from stream_rp.events.thinning import THINNED_BELOW
from stream_rp.significance.background import Histogram

LOWEST_FITTED = 6.0
"""The shares of signals hold from this relative ranking, which noise reaches every three minutes.
Below it, many signals pass no trigger's threshold."""
_HIGHEST = 100.0
"""Higher relative rankings count as this, so that the odds stay finite."""
_MOST_OVER_RANKING = 2.0
"""The ranking sums over only some of the templates, and so may give only half of the true odds.
Odds that are higher still come from a short background that happens to be quiet."""


class _Signals(NamedTuple):
    """The share of signals that rank above y is `share` exp(-(y - `LOWEST_FITTED`) / `scale`)."""

    share: float
    scale: float


_LONE, _NETWORK = _Signals(2.55, 5.7), _Signals(1.52, 10.0)
"""For each signal above SNR 6, as benchmarks/signal_rankings.py measures them."""


def share_above(relative_ranking: float, detectors: int) -> float:
    """Return how many signals rank higher, for each that has an optimal SNR above 6."""
    signals = _LONE if detectors == 1 else _NETWORK
    return signals.share * math.exp((LOWEST_FITTED - relative_ranking) / signals.scale)


def odds_by_ranking(candidate: Candidate) -> float:
    """Return the odds at the population's rate, if the ranking knows the noise."""
    ranking = min(candidate.relative_ranking, _HIGHEST)
    return candidate.expected.signals_hz * math.exp(ranking - CONSTANT)


def signal_odds(candidate: Candidate, noise: Histogram) -> float:
    """Return K at the population's rate, given other noise's relative rankings."""
    ranking, detectors = min(candidate.relative_ranking, _HIGHEST), len(candidate.live)
    if ranking < THINNED_BELOW:
        return odds_by_ranking(candidate)
    # Beyond the loudest noise, its model tells how the odds grow. So f stays as it is there.
    measured_to = min(ranking, noise.reach())
    density = share_above(measured_to, detectors) / (_LONE if detectors == 1 else _NETWORK).scale
    measured = candidate.expected.signals_hz * density / noise.density_hz(ranking)
    return min(measured, _MOST_OVER_RANKING * odds_by_ranking(candidate))


def probability(odds: float) -> float:
    """Return the probability that has these odds."""
    return odds / (1 + odds)

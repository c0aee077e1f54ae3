"""From a search's candidates and background to its sensitive volume, by one rule for all."""

from dataclasses import dataclass

import numpy as np

WINDOW_S = 0.15
"""A candidate this near a merger counts for it. At one false alarm an hour, 1 in 12,000 is luck."""
_RESAMPLINGS = 2000


@dataclass(frozen=True)
class Result:
    """What one search made of one scene."""

    statistic: list[float]
    """The best ranking near each injection, or minus infinity."""
    background_statistic: list[float]
    background_far_hz: list[float]
    """The rate of noise candidates at or above each rising `background_statistic`."""

    def threshold(self, far_hz):
        """Return the ranking that noise exceeds at this rate, or NaN beyond the background."""
        log_rates = np.log(self.background_far_hz[::-1])
        if not len(log_rates):
            return np.nan
        rankings = self.background_statistic[::-1]
        return float(np.interp(np.log(far_hz), log_rates, rankings, left=np.nan, right=np.nan))

    def found(self, far_hz):
        """Return 1 for each injection that is found at this rate and 0 for the others, or NaNs."""
        return np.heaviside(np.array(self.statistic) - self.threshold(far_hz), 0)


def best_near(injection_times, candidate_times, rankings):
    """Return the highest ranking within `WINDOW_S` of each injection."""
    times = np.asarray(candidate_times, float)
    rankings = np.asarray(rankings, float)
    return [
        float(rankings[np.abs(times - time) <= WINDOW_S].max(initial=-np.inf))
        for time in injection_times
    ]


def background_curve(rankings, slid_s):
    """Return rising rankings and the rate at or above each, at about 50 points a decade."""
    loudest_first = np.sort(rankings)[::-1]
    if not len(loudest_first):
        return [], []
    points = int(50 * np.log10(len(loudest_first))) + 2
    counts = np.unique(np.rint(np.geomspace(1, len(loudest_first), points)).astype(int))[::-1]
    return loudest_first[counts - 1].tolist(), (counts / slid_s).tolist()


def volume(weights, found):
    """Return the sensitive volume, and its standard error."""
    terms = weights * found
    return terms.mean(), terms.std(ddof=1) / np.sqrt(len(terms))


def ratio(weights, found, found_by_other):
    """Return one search's volume over another's, and its error from a paired bootstrap.

    Both searches get the same resampled injections, so the luck that they share cancels. The error
    leaves out that of the thresholds. Both are NaN where the other search has found too few.
    """
    picks = np.random.default_rng(0).integers(len(weights), size=(_RESAMPLINGS, len(weights)))
    ours = weights * found
    theirs = weights * found_by_other
    if not theirs.sum() > 0:
        return np.nan, np.nan
    resampled = theirs[picks].sum(axis=1)
    error = np.std(ours[picks].sum(axis=1) / resampled) if resampled.all() else np.nan
    return ours.sum() / theirs.sum(), error

"""From slides and injections to thresholds and sensitive distances, with their errors.

Every result is an array. Its first entry is the estimate, and the others are from resamplings. One
trigger is in many slides, so it is not slides that are resampled, but blocks of time with all their
slides and signals. A segment's blocks get the same draws in every search, so the luck that two
searches share cancels in their ratio.
"""

import numpy as np
from scipy import special

from challenge_sets import SEGMENT_S, SNR_EDGES, generator

RESAMPLINGS = 400
_BLOCK_S = 60
_HALF_FOUND_SNRS = np.arange(4, 14, 0.05)


def resampled(number, times_s):
    """Return how often each resampling takes a segment's times: first once, then at random."""
    drawn = generator("resampling", number).poisson(size=(RESAMPLINGS, SEGMENT_S // _BLOCK_S))
    blocks = (np.asarray(times_s) // _BLOCK_S).astype(int)
    return np.vstack([np.ones(len(blocks), np.float32), drawn[:, blocks].astype(np.float32)])


def with_error(results):
    """Return the estimate and its standard error, which is NaN if most resamplings cannot tell."""
    known = results[1:][np.isfinite(results[1:])]
    return results[0], np.std(known) if 2 * len(known) > RESAMPLINGS else np.nan


def thresholds(rankings, rates_hz, far_hz):
    """Return the rankings that noise exceeds at `far_hz`, or NaN where the sample does not reach.

    `rates_hz` is (resamplings, n), the rate that each of the n rankings adds. On average, noise
    exceeds the n-th loudest of a sample about n - 1/2 times.
    """
    order = np.argsort(-rankings)
    found = []
    for own in rates_hz[:, order]:
        above_hz = (np.cumsum(own, dtype=float) - own / 2)[own > 0]
        falling = rankings[order][own > 0]
        found.append(np.interp(np.log(far_hz), np.log(above_hz), falling, np.nan, np.nan))
    return np.array(found)


class Injections:
    """The signals of some segments, which are mostly near the threshold.

    The population's volume at each optimal SNR is known far better than they could tell it. It
    takes the luck of their draw out of the result.
    """

    def __init__(self, segments):
        self._weights = np.hstack(
            [resampled(own.number, own.times_s) * own.signals.volumes_mpc3 for own in segments]
        )
        snrs = np.concatenate([own.signals.snrs for own in segments])
        self._drawn = self._weights @ special.ndtr(snrs[:, None] - _HALF_FOUND_SNRS)
        middles = np.sqrt(SNR_EDGES[1:] * SNR_EDGES[:-1])
        volume_by_snr = segments[0].binaries.volume_by_snr
        self._whole = volume_by_snr @ special.ndtr(middles[:, None] - _HALF_FOUND_SNRS)

    def _volumes(self, rankings, lowest):
        """Return the volume of the injections that are found, and the population's.

        A model search finds the share Phi(snr - middle). That which finds as much of the
        injections' volume as the real one is applied to the whole population.
        """
        found = np.sum(self._weights * (rankings > lowest[:, None]), axis=1)
        whole = [
            np.interp(own, drawn[::-1], self._whole[::-1], left=np.nan, right=np.nan)
            for own, drawn in zip(found, self._drawn, strict=True)
        ]
        return found, np.where(np.isnan(lowest), np.nan, whole)

    def distances_mpc(self, rankings, lowest):
        """Return the radius of a sphere with the volume that ranks above `lowest`."""
        return np.cbrt(3 / (4 * np.pi) * self._volumes(rankings, lowest)[1])

    def ideal_thresholds(self, log_ratios, far_hz):
        """Return the ln L that noise exceeds at a rate, if L is the true likelihood ratio.

        An injection that stands for the volume V adds V / L to that rate.
        """
        found, whole = self._volumes(log_ratios, np.full(1 + RESAMPLINGS, np.median(log_ratios)))
        volumes_mpc3 = self._weights * (whole / found)[:, None]
        return thresholds(log_ratios, volumes_mpc3 * np.exp(-log_ratios), far_hz)

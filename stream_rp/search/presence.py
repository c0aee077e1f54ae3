"""How much of each group's templates has met strain, when they reach back into a gap.

With the share a of a template's power in the data, noise gives its filter the variance a, and a
signal gives it a times the usual output. The SNR is normalized by sqrt(a), and the chi-squared
leaves out the bands that are not whole.

A part counts as missing only if it is so for all of a group's templates and all times of the
stride. So no SNR is ever raised too much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.factors.model import CHISQ_BANDS, Factors, Group, transform_s

_PARTS = 8 * CHISQ_BANDS
"""A template's power is divided into this many equal parts, by frequency."""
_LEAST_SHARE = 0.15
"""With less than this in the data, the share is too unsure to divide by. It is a choice."""


class Presence(NamedTuple):
    """What the groups have in the data, during one stride."""

    shares: Array
    """(groups,) the share a."""
    whole_bands: Array
    """(groups, CHISQ_BANDS) 1 for a band that can be tested, and otherwise 0."""
    lowest_hz: Array
    """(groups,) the frequency below which all is missing, or zero."""


class Tracks:
    """When each part of the groups' power passes, before the templates' end."""

    def __init__(self, factors: Factors) -> None:
        length_s = transform_s(factors.settings)
        tracks = np.array([_track(group, length_s) for group in factors.groups])
        self._frequencies_hz, self._shortest_s, self._longest_s = tracks.swapaxes(0, 1)
        # A group with a head start has later merger times, as if its templates were shorter.
        head_starts_s = factors.head_starts[:, None] / RATE_HZ
        self._shortest_s = self._shortest_s - head_starts_s
        self._longest_s = self._longest_s - head_starts_s
        self._reach_s = self._shortest_s.max()
        count = len(factors.groups)
        self.whole = Presence(np.ones(count), np.ones((count, CHISQ_BANDS), "f4"), np.zeros(count))

    def presence(self, owned: Segment, gaps: Sequence[Segment]) -> Presence:
        """Return what lies outside the `gaps`, for templates that end in `owned`."""
        gaps = [gap for gap in gaps if (owned.end - gap.end) / RATE_HZ < self._reach_s]
        if not gaps:
            return self.whole
        missing = np.zeros(self._shortest_s.shape, bool)
        for start, end in gaps:
            ends_inside = self._shortest_s > (owned.end - end) / RATE_HZ
            missing |= ends_inside & (self._longest_s < (owned.start - start) / RATE_HZ)
        whole_bands = missing.reshape(len(missing), CHISQ_BANDS, -1).sum(axis=2) == 0
        # The test needs two bands.
        whole_bands[whole_bands.sum(axis=1) < 2] = True
        first = np.argmin(missing, axis=1)
        return Presence(
            shares=np.maximum(1 - missing.mean(axis=1), _LEAST_SHARE),
            whole_bands=whole_bands.astype(np.float32),
            lowest_hz=np.where(first, self._frequencies_hz[np.arange(len(first)), first], 0),
        )


def _track(group: Group, length_s: int) -> tuple[Array, Array, Array]:
    """Return the frequency of each part, and its shortest and longest time before the end."""
    below = np.cumsum(group.spectrum)
    upper_edges = np.arange(len(below)) + 0.5
    middles = (np.arange(_PARTS) + 0.5) / _PARTS
    band_shares = np.arange(1, CHISQ_BANDS) / CHISQ_BANDS
    # The template whose power lies highest has the least of it in the past.
    excess = (group.band_edges[:, 1:].max(axis=0) - 0.5) / np.interp(
        band_shares, below, upper_edges
    )
    bins = np.interp(middles, below, upper_edges) * np.interp(middles, band_shares, excess.clip(1))
    frequencies_hz = bins / length_s

    plan = group.plan
    mean_s = np.interp(frequencies_hz, plan.survey_hz, plan.carrier_lead_s)
    longest_s = np.interp(frequencies_hz, plan.survey_hz, plan.longest_lead_s)
    return frequencies_hz, (mean_s - np.abs(longest_s - mean_s)).clip(0), longest_s.clip(0)

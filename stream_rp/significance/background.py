"""The rankings of noise, as histograms that add."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment, coalesce
from stream_rp.core.version import ENGINE_VERSION, RANKING_VERSION
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL, GlitchModel
from stream_rp.factors.model import Factors
from stream_rp.settings import SearchSettings
from stream_rp.significance.fitted_rate import FittedRate

Kind = tuple[float | None, tuple[str, ...]]
"""An early warning's cut or None, and a set of live detectors."""
_LOWEST, _STEP, BINS = -20.0, 0.01, 12_000
_ANCHORS = 100
"""The model of the tail starts from the loudest so many candidates of the slides. It is a choice:
the last of them has its rate to 10%."""
_EXPECTED = (7.0, 1e-3)
"""A relative ranking, and the rate in Hz at which noise is taken to reach it. It is a choice.
The bank bbh measures 1.6e-3 in two detectors, and 3e-3 in one."""
_FULL_SLOPE = 8.0
"""For so many e-folds the tail is taken to fall as odds do, and beyond that at half the slope. It
is a choice: about as far as benchmarks/significance.py can check ten minutes against ten hours."""
_SLOPE_REACH = 1.0
"""The slope of the counts is measured over so many units of ranking on each side."""
_SLOPE_PRIOR = 50.0
"""It starts from 1, with the weight of so many slides. Both are choices. One trigger can give
dozens of slides, so fewer say little."""
_CURVE_POINTS_PER_DECADE = 50


def _bin(ranking: Array | float) -> Array:
    steps = (np.asarray(ranking, np.float32).astype(float) - _LOWEST) / _STEP
    return np.asarray(np.minimum(np.maximum(steps, 0), BINS - 1), int)


def _tail(above: Array | float) -> Array:
    """Return ln of the share of the noise beyond one ranking that also exceeds it by `above`.

    Where the ranking x is the ln of true odds, noise has exp(-x) times the density of signals,
    which changes slowly. Glitches that the ranking does not know would make the far tail heavier.
    """
    return np.asarray(np.maximum(np.asarray(above) - _FULL_SLOPE, 0) / 2 - above)


@dataclass
class Histogram:
    """The clustered candidates of all time slides, while one set of detectors was on."""

    counts: Array = field(default_factory=lambda: np.zeros(BINS))
    slid_s: float = 0.0
    """The time that all slides together have covered."""
    real_s: float = 0.0
    segments: list[Segment] = field(default_factory=list)
    """The samples that have been counted, so that none is counted again."""

    def add(self, rankings: Array, weights: Array | float = 1.0) -> None:
        """Count more candidates."""
        np.add.at(self.counts, _bin(rankings), weights)

    def add_seconds(self, real_s: float, slides: float) -> None:
        """Count some time with so many slides, and do not note when it was."""
        self.real_s += real_s
        self.slid_s += real_s * slides

    def add_time(self, segment: Segment, real_s: float, slides: float) -> None:
        """Count a segment that lasts `real_s`, with so many slides."""
        self.add_seconds(real_s, slides)
        if self.segments and self.segments[-1].end == segment.start:
            self.segments[-1] = Segment(self.segments[-1].start, segment.end)
        else:
            near = self._near(segment)
            self.segments[near] = coalesce([*self.segments[near], segment])

    def extend(self, other: "Histogram") -> None:
        """Add the counts of other times."""
        self.counts += other.counts
        self.slid_s += other.slid_s
        self.real_s += other.real_s
        self.segments = coalesce([*self.segments, *other.segments])

    def counted(self, within: Segment) -> list[Segment]:
        """Return the `segments` that reach into some samples."""
        if not self.segments or self.segments[-1].end <= within.start:
            return []
        return self.segments[self._near(Segment(within.start + 1, within.end - 1))]

    def scale(self, factor: float) -> None:
        """Give all that has been counted less weight."""
        self.counts *= factor
        self.slid_s *= factor
        self.real_s *= factor

    def without(self, rankings: Array, weights: Array, slack: float = 0.0) -> "Histogram":
        """Return a copy from which some candidates are taken out again.

        They may have been counted with rankings that differ from these by the `slack`.
        """
        if not len(rankings):
            return self
        rest = self.counts - np.bincount(_bin(rankings + slack), weights, BINS)
        # What a bin lacks is taken from the next lower ones.
        at_or_above = np.maximum.accumulate(np.cumsum(rest[::-1]).clip(0))
        return replace(self, counts=np.diff(at_or_above, prepend=0)[::-1])

    def louder(self, ranking: float) -> float:
        """Return how many ranked higher. Those in the same bin count half."""
        own = int(_bin(ranking))
        return float(self.counts[own:].sum() - self.counts[own] / 2)

    def reach(self) -> float:
        """Return the highest relative ranking that noise has shown, or is expected to soon."""
        return float(self._filled()[0].max(initial=_EXPECTED[0]))

    def density_hz(self, relative_ranking: float) -> float:
        """Return the rate of noise in one unit of ranking, if this counts relative rankings.

        That is the rate above it, times the slope -d ln(rate) / dy. The slope is the number of
        candidates nearby, over the sum of the ranges of y that all have passed there.
        """
        louder = self.louder(relative_ranking)
        if louder < 0.5 or self.slid_s == 0:
            return self.model_far_hz(relative_ranking, 0.0)
        low, high = _bin(relative_ranking + np.array([-_SLOPE_REACH, _SLOPE_REACH]))
        near = self.counts[low:high]
        passed = near @ (np.arange(len(near)) + 0.5) + len(near) * self.counts[high:].sum()
        slope = (near.sum() + _SLOPE_PRIOR) / (passed * _STEP + _SLOPE_PRIOR)
        return float(slope * (louder + 0.5) / self.slid_s)

    def model_far_hz(self, ranking: float, offset: float) -> float:
        """Return the rate of noise beyond the loudest slide, by the most cautious extrapolation.

        Each of the loudest slid candidates gives a rate at its own ranking, and `_tail` carries it
        on. Until there are enough of them, the rate that is expected of any noise is one more.
        That one needs the `offset` of the detectors' `Expectation`.
        """
        rankings, at_or_above = self._filled()
        anchors = at_or_above - self.counts[_bin(rankings + _STEP / 2)] < _ANCHORS
        log_rates = []
        if self.slid_s > 0:
            counts = np.maximum(at_or_above[anchors] - 0.5, at_or_above[anchors] / 2)
            log_rates += list(np.log(counts / self.slid_s) + _tail(ranking - rankings[anchors]))
        if not log_rates or at_or_above[0] < _ANCHORS:
            expected, rate_hz = _EXPECTED
            log_rates.append(np.log(rate_hz) + _tail(ranking - offset - expected))
        return float(np.exp(np.clip(max(log_rates), -100, 0)))

    def curve(self) -> dict[str, list[float]]:
        """Return rising rankings, and the measured rate of noise at or above each."""
        rankings, at_or_above = self._filled()
        steps = np.floor(np.log10(at_or_above) * _CURVE_POINTS_PER_DECADE)
        shown = np.diff(steps, append=-np.inf) < 0
        return {
            "ranking_statistic": rankings[shown].round(2).tolist(),
            "far_hz": (at_or_above[shown] / self.slid_s).tolist(),
        }

    def _filled(self) -> tuple[Array, Array]:
        """Return the lower edges of the bins that hold a candidate, and the counts from each up."""
        filled = np.flatnonzero(self.counts)
        return _LOWEST + _STEP * filled, np.cumsum(self.counts[filled][::-1])[::-1]

    def _near(self, segment: Segment) -> slice:
        """Return the places of the `segments` that overlap or touch one."""
        first = bisect_left(self.segments, segment.start, key=lambda own: own.end)
        return slice(first, bisect_right(self.segments, segment.end, key=lambda own: own.start))


@dataclass
class Background:
    """A histogram for each early warning's cut, or None, and each set of live detectors."""

    conditions: Mapping[str, str]
    """What must be the same for the counts of two searches to add."""
    histograms: dict[Kind, Histogram] = field(default_factory=dict)
    relative: dict[Kind, Histogram] = field(default_factory=dict)
    """The same by relative ranking, for p_astro, and without segments. A lone detector's also has
    the time in which others were live, with the rankings that it would have given alone."""
    rate: FittedRate | None = None
    """That of the signals, once a whole search has been added up."""

    def of(self, warning_hz: float | None, live: tuple[str, ...]) -> Histogram:
        """Return one histogram, which starts empty."""
        if (warning_hz, live) not in self.histograms:
            self.histograms[warning_hz, live] = Histogram()
        return self.histograms[warning_hz, live]

    def relative_of(self, warning_hz: float | None, live: tuple[str, ...]) -> Histogram:
        """Return one histogram of relative rankings, which starts empty."""
        if (warning_hz, live) not in self.relative:
            self.relative[warning_hz, live] = Histogram()
        return self.relative[warning_hz, live]

    def add(self, other: "Background") -> None:
        """Add that of other times. Of two fitted rates, the one from the longer search is kept."""
        for kind, histogram in other.histograms.items():
            self.of(*kind).extend(histogram)
        for kind, histogram in other.relative.items():
            self.relative_of(*kind).extend(histogram)
        fitted = filter(None, (self.rate, other.rate))
        self.rate = max(fitted, key=lambda rate: rate.expected_signals, default=None)

    def copy(self) -> "Background":
        """Return one that can grow apart from this."""
        other = Background(self.conditions)
        other.add(self)
        return other

    def curves(self, warning_hz: float | None = None) -> dict[str, dict[str, list[float]]]:
        """Return the measured rate against ranking, for each set of detectors that has one."""
        own = {live: one for (cut, live), one in self.histograms.items() if cut == warning_hz}
        return {
            ",".join(live): histogram.curve()
            for live, histogram in sorted(own.items())
            if histogram.slid_s > 0 and histogram.counts.any()
        }


def conditions(
    factors: Factors,
    search: SearchSettings,
    population: Population,
    glitch_model: GlitchModel = DEFAULT_GLITCH_MODEL,
) -> dict[str, str]:
    """Return all that decides how noise ranks, besides the noise itself."""
    threshold = search.snr_threshold
    return {
        "engine": str(ENGINE_VERSION),
        "ranking": str(RANKING_VERSION),
        "bank": factors.bank.digest(),
        "population": population.digest(),
        "glitch-model": glitch_model.digest(),
        "f-upper": f"{factors.settings.f_upper_hz:g}",
        "harmonics": factors.settings.harmonics,
        "projection": f"{search.projection} {search.k}",
        "snr-threshold": "by group" if threshold is None else f"{threshold:g}",
        "stride": f"{search.stride_s:g}",
    }

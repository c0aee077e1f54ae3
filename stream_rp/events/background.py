"""What the search has learnt about noise, in bounded memory, and the rates that follow from it."""

import copy
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stream_rp.bank.population import DEFAULT_POPULATION, Population
from stream_rp.core.arrays import Array
from stream_rp.events.flags import FlagCounts
from stream_rp.factors.model import Factors
from stream_rp.settings import SearchSettings

_GLITCH_MEMORY_S = 1800.0
_PRIOR_GLITCHES = 1.0
_PRIOR_S = 60.0
"""The count starts as if one minute had shown one glitch. That never fades, so it is a floor."""
_DEAD_S = 20.0
"""After a glitch the count pauses for this long, so that a burst of them counts little."""
_GLITCHES_PER_COUNT = 2.0
"""About half of all glitches are too faint, or too like a signal, to be counted."""


@dataclass
class GlitchRate:
    """One detector's sure glitches, counted over about the last half hour."""

    count: float = 0.0
    live_s: float = 0.0
    """The time in which a glitch would have been counted."""
    dead_s: float = 0.0
    """What is left of the pause after the last one."""

    @property
    def rate_hz(self) -> float:
        """The rate of glitches above SNR 6."""
        return _GLITCHES_PER_COUNT * (self.count + _PRIOR_GLITCHES) / (self.live_s + _PRIOR_S)

    def add_glitch(self) -> None:
        """Count a glitch, unless it follows closely on another."""
        if self.dead_s == 0:
            self.count += 1
            self.dead_s = _DEAD_S

    def add_time(self, seconds: float) -> None:
        """Count more time."""
        kept = np.exp(-seconds / _GLITCH_MEMORY_S)
        self.count *= kept
        self.live_s = self.live_s * kept + max(seconds - self.dead_s, 0)
        self.dead_s = max(self.dead_s - seconds, 0)


_LOWEST, _STEP, BINS = -20.0, 0.01, 12_000
_MEMORY_S = 14 * 86400.0
_ANCHORS = 100
"""The model of the tail starts from the loudest so many candidates of the slides."""
_EXPECTED = (8.0, 1e-3)
"""A ranking, and the rate in Hz at which noise reaches it: twice what Gaussian noise gives."""
_TRUSTED = 8.0
"""For so many e-folds the tail is taken to fall as odds do, and beyond that at half the slope."""
_CURVE_POINTS_PER_DECADE = 50


def _bin(ranking: Array | float) -> Array:
    return np.asarray(np.clip((np.asarray(ranking) - _LOWEST) / _STEP, 0, BINS - 1).astype(int))


def _tail(above: Array | float) -> Array:
    """Return ln of the share of the noise beyond one ranking that also exceeds it by `above`.

    Where the ranking x is the ln of true odds, noise has exp(-x) times the density of signals,
    which changes slowly. Glitches that the ranking does not know would make the far tail heavier.
    """
    return np.asarray(np.maximum(np.asarray(above) - _TRUSTED, 0) / 2 - above)


@dataclass
class BackgroundHistogram:
    """The clustered candidates of all time slides, while one set of detectors was on.

    Every detector's looks compete in one ranking, so trials need no factor.
    """

    counts: Array = field(default_factory=lambda: np.zeros(BINS))
    slid_s: float = 0.0
    """The time that all slides together have covered."""
    real_s: float = 0.0

    def add(self, rankings: Array) -> None:
        """Count more candidates."""
        np.add.at(self.counts, _bin(rankings), 1)

    def add_time(self, real_s: float, slides: int) -> None:
        """Count more time. The candidates of more than about two weeks ago fade."""
        kept = np.exp(-real_s / _MEMORY_S)
        self.counts *= kept
        self.slid_s = self.slid_s * kept + real_s * slides
        self.real_s = self.real_s * kept + real_s

    def without(self, rankings: Array) -> "BackgroundHistogram":
        """Return a copy from which some candidates are taken out again."""
        counts = np.maximum(self.counts - np.bincount(_bin(rankings), minlength=BINS), 0)
        return BackgroundHistogram(counts, self.slid_s, self.real_s)

    def lower(self, drop: float) -> None:
        """Take `drop` off the ranking of all that have been counted."""
        bins = (np.arange(BINS) - round(drop / _STEP)).clip(0)
        self.counts = np.bincount(bins, self.counts, BINS)

    def louder(self, ranking: float) -> float:
        """Return how many ranked higher. Those in the same bin count half."""
        return float(self.counts[_bin(ranking) :].sum() - self.counts[_bin(ranking)] / 2)

    def model_far_hz(self, ranking: float) -> float:
        """Return the rate of noise beyond the loudest slide, by the most cautious extrapolation.

        Each of the loudest slid candidates gives a rate at its own ranking, and `_tail` carries it
        on. Until there are enough of them, the rate that is expected of any noise is one more.
        """
        rankings, at_or_above = self._filled()
        anchors = at_or_above - self.counts[_bin(rankings + _STEP / 2)] < _ANCHORS
        log_rates = []
        if self.slid_s > 0:
            counts = np.maximum(at_or_above[anchors] - 0.5, at_or_above[anchors] / 2)
            log_rates += list(np.log(counts / self.slid_s) + _tail(ranking - rankings[anchors]))
        if not log_rates or at_or_above[0] < _ANCHORS:
            log_rates.append(np.log(_EXPECTED[1]) + _tail(ranking - _EXPECTED[0]))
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


class Background:
    """The glitch rate of each detector, and a histogram for each set of detectors."""

    def __init__(
        self, factors: Factors, search: SearchSettings, population: Population = DEFAULT_POPULATION
    ) -> None:
        threshold = search.snr_threshold
        self.population = population
        self.conditions = {
            "bank": factors.bank.digest(),
            "population": population.digest(),
            "f-upper": f"{factors.settings.f_upper_hz:g}",
            "projection": f"{search.projection} {search.k}",
            "snr-threshold": "by group" if threshold is None else f"{threshold:g}",
            "stride": f"{search.stride_s:g}",
        }
        """What must be the same for the counts of another run to hold."""
        self._begin()

    def _begin(self) -> None:
        self.warnings: dict[float, Background] = {}
        """The backgrounds of the early warnings, by the frequency of their cut."""
        self.reference = 0.0
        """The largest volume that any detector saw as it joined. Signals count against it."""
        self.glitches: dict[str, GlitchRate] = {}
        self.flags: dict[str, FlagCounts] = defaultdict(FlagCounts)
        self.histograms: dict[tuple[str, ...], BackgroundHistogram] = {}

    def of_warning(self, cut_hz: float) -> "Background":
        """Return the background of an early warning, which starts empty."""
        if cut_hz not in self.warnings:
            self.warnings[cut_hz] = copy.copy(self)
            self.warnings[cut_hz]._begin()
        return self.warnings[cut_hz]

    def join(self, volumes: Mapping[str, float]) -> None:
        """Raise the reference to the volumes of detectors that are live for the first time.

        This follows the time of the data, so the order in which services start cannot matter.
        Rankings hold ln(volume / reference), and those counted so far move with it.
        """
        before = self.reference
        for name in volumes.keys() - self.glitches.keys():
            self.glitches[name] = GlitchRate()
            self.reference = max(self.reference, volumes[name])
        if self.reference > before > 0:
            for histogram in self.histograms.values():
                histogram.lower(np.log(self.reference / before))

    def add_time(self, live: tuple[str, ...], real_s: float, slides: int) -> None:
        """Count time for which a set of detectors was on, with so many slides."""
        for name in live:
            self.glitches[name].add_time(real_s)
        if slides:
            self.histogram_of(live).add_time(real_s, slides)

    def histogram_of(self, live: tuple[str, ...]) -> BackgroundHistogram:
        """Return the histogram of a set of detectors, which starts empty."""
        if live not in self.histograms:
            self.histograms[live] = BackgroundHistogram()
        return self.histograms[live]

    def curves(self) -> dict[str, dict[str, list[float]]]:
        """Return the measured rate against ranking, for each set of detectors that has one."""
        return {
            ",".join(live): histogram.curve()
            for live, histogram in sorted(self.histograms.items())
            if histogram.slid_s > 0 and histogram.counts.any()
        }

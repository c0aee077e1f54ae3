"""What the search has learnt about noise, in bounded memory, and the rates that follow from it."""

from dataclasses import dataclass, field

import numpy as np

from stream_rp.arrays import Array
from stream_rp.events.rates import NoiseRates, bank_regions
from stream_rp.factors.model import Factors
from stream_rp.settings import SearchSettings

_LOWEST, _STEP, BINS = -20.0, 0.01, 12_000
_MEMORY_S = 14 * 86400.0


def _bin(ranking: Array | float) -> Array:
    return np.asarray(np.clip((np.asarray(ranking) - _LOWEST) / _STEP, 0, BINS - 1).astype(int))


@dataclass
class Tally:
    """The clustered candidates of all time slides, while one set of detectors was on.

    Every combination of those detectors competes in one ranking, so trials need no factor.
    """

    counts: Array = field(default_factory=lambda: np.zeros(BINS))
    slid_s: float = 0.0
    """The time that all slides together have covered."""
    real_s: float = 0.0

    def add(self, rankings: Array, slid_s: float, real_s: float) -> None:
        """Count more candidates. Those of more than about two weeks ago fade."""
        kept = np.exp(-real_s / _MEMORY_S)
        self.counts *= kept
        np.add.at(self.counts, _bin(rankings), 1)
        self.slid_s, self.real_s = self.slid_s * kept + slid_s, self.real_s * kept + real_s

    def louder(self, ranking: float) -> float:
        """Return how many ranked higher. Those in the same bin count half."""
        return float(self.counts[_bin(ranking) :].sum() - self.counts[_bin(ranking)] / 2)


class Background:
    """The noise rates of each detector, and a tally for each set of detectors."""

    def __init__(self, factors: Factors, search: SearchSettings, *others: Factors) -> None:
        self._regions = bank_regions(factors.bank)
        self.conditions = {
            "bank": factors.bank.digest(),
            "f-upper": f"{factors.settings.f_upper_hz:g}",
            "projection": f"{search.projection} {search.k}",
            "snr-threshold": f"{search.snr_threshold:g}",
            "stride": f"{search.stride_s:g}",
        }
        """What must be the same for the counts of another run to hold."""
        self.reference = np.zeros(len(factors.bank), np.float32)
        """Each template's best sigmasq when counting began. Sensitivity is ranked against it."""
        for group in (group for own in (factors, *others) for group in own.groups):
            rows = group.plan.template_ids
            self.reference[rows] = np.maximum(self.reference[rows], group.sigmasq)
        self.rates: dict[str, NoiseRates] = {}
        self.tallies: dict[tuple[str, ...], Tally] = {}

    def rates_of(self, detector: str) -> NoiseRates:
        """Return a detector's rates, which start empty."""
        if detector not in self.rates:
            self.rates[detector] = NoiseRates(self._regions)
        return self.rates[detector]

    def tally_of(self, live: tuple[str, ...]) -> Tally:
        """Return the tally of a set of detectors, which starts empty."""
        if live not in self.tallies:
            self.tallies[live] = Tally()
        return self.tallies[live]

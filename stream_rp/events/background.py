"""What the search has learnt about noise, in bounded memory, and the rates that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.factors.model import Factors
from stream_rp.search.correlator import Correlator
from stream_rp.settings import SearchSettings

_EDGES = np.geomspace(4, 64, 71)
_CENTRES = np.sqrt(_EDGES[1:] * _EDGES[:-1])
_SNR_BINS = len(_CENTRES)
_CHIRP_RATIO = 1.25
_TAIL_POWER = 6
"""No tail of glitches is taken to fall faster than this power of the SNR."""
_UNSEEN = 1e-9
"""The rate assumed at SNR 6 for glitches not yet seen. It bounds what one detector can claim."""
_PRIOR_S = 500.0
"""Quiet time that is assumed before the first data, so that one early glitch sets no high rate."""
_RATES_MEMORY_S = 86400.0


def bank_regions(bank: Bank) -> Array:
    """Number the templates' regions. Within one, glitches ring the templates alike."""
    total = bank.mass1 + bank.mass2
    spin = (bank.mass1 * bank.spin1z + bank.mass2 * bank.spin2z) / total
    chirp = np.floor(np.log(chirp_mass(bank.mass1, bank.mass2)) / np.log(_CHIRP_RATIO))
    cells = 6 * chirp + 2 * np.digitize(spin, [-0.3, 0.3]) + (bank.mass1 > 4 * bank.mass2)
    return np.unique(cells, return_inverse=True)[1]


def gaussian_density(snr: Array, bandwidth_hz: Array | float) -> Array:
    """Return the peaks of one template in Gaussian noise, per second and unit SNR (Rice)."""
    # Below this the formula turns over, and a worse trigger must never rank higher.
    snr = np.maximum(snr, 2)
    return np.asarray(np.sqrt(2 * np.pi) * bandwidth_hz * (snr**2 - 1) * np.exp(-(snr**2) / 2))


class NoiseRates:
    """One detector's triggers, counted by region and re-weighted SNR over about the last day."""

    def __init__(self, regions: Array) -> None:
        self._regions = regions
        self._sizes = np.bincount(regions)
        self.counts = np.zeros((len(self._sizes), _SNR_BINS))
        self.live_s = 0.0
        self._excess = np.zeros_like(self.counts)

    def add(self, templates: Array, snr: Array, live_s: float) -> None:
        """Count the triggers of `live_s` more seconds."""
        kept = np.exp(-live_s / _RATES_MEMORY_S)
        self.counts *= kept
        self.live_s = self.live_s * kept + live_s
        counted = snr >= _EDGES[0]
        np.add.at(self.counts, (self._regions[templates[counted]], _snr_bin(snr[counted])), 1)

    def refit(self, bandwidths_hz: Array) -> None:
        """Smooth what exceeds Gaussian noise into a falling tail, given each template's band."""
        exposure = self._sizes[:, None] * (self.live_s + _PRIOR_S) * np.diff(_EDGES)
        bandwidth = (np.bincount(self._regions, bandwidths_hz) / self._sizes)[:, None]
        excess = np.maximum(self.counts / exposure - 2 * gaussian_density(_CENTRES, bandwidth), 0)
        excess = ndimage.gaussian_filter1d(excess, 1.5, axis=1, mode="nearest")
        excess = np.maximum.accumulate(excess * _CENTRES**_TAIL_POWER, axis=1)
        falling = np.maximum.accumulate((excess / _CENTRES**_TAIL_POWER)[:, ::-1], axis=1)
        self._excess = falling[:, ::-1]

    def density(self, templates: Array, snr: Array, bandwidths_hz: Array) -> Array:
        """Return the rate of such triggers per template, second and unit SNR."""
        position = np.interp(np.log(snr), np.log(_CENTRES), np.arange(_SNR_BINS)).clip(
            max=_SNR_BINS - 1.001
        )
        below, share = position.astype(int), position % 1
        table, regions = self._excess, self._regions[templates]
        excess = table[regions, below] * (1 - share) + table[regions, below + 1] * share
        excess *= np.minimum(_CENTRES[-1] / snr, 1) ** _TAIL_POWER
        unseen = _UNSEEN * (6 / snr) ** _TAIL_POWER
        return np.asarray(gaussian_density(snr, bandwidths_hz) + excess + unseen)


def _snr_bin(snr: Array) -> Array:
    return np.asarray(np.searchsorted(_EDGES[1:-1], snr))


_LOWEST, _STEP, BINS = -20.0, 0.01, 12_000
_MEMORY_S = 14 * 86400.0


def _bin(ranking: Array | float) -> Array:
    return np.asarray(np.clip((np.asarray(ranking) - _LOWEST) / _STEP, 0, BINS - 1).astype(int))


@dataclass
class BackgroundHistogram:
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

    def lower(self, drop: float) -> None:
        """Take `drop` off the ranking of all that have been counted."""
        bins = (np.arange(BINS) - round(drop / _STEP)).clip(0)
        self.counts = np.bincount(bins, self.counts, BINS)

    def louder(self, ranking: float) -> float:
        """Return how many ranked higher. Those in the same bin count half."""
        return float(self.counts[_bin(ranking) :].sum() - self.counts[_bin(ranking)] / 2)


class Background:
    """The noise rates of each detector, and a histogram for each set of detectors."""

    def __init__(self, factors: Factors, search: SearchSettings) -> None:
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
        """Each template's best sigmasq as any detector joined. Sensitivity is ranked against it."""
        self._joined: set[str] = set()
        self.rates: dict[str, NoiseRates] = {}
        self.histograms: dict[tuple[str, ...], BackgroundHistogram] = {}

    def join(self, live: Mapping[str, Correlator]) -> None:
        """Raise the reference to the sensitivity of detectors that are live for the first time.

        This follows the time of the data, so the order in which services start cannot matter.
        Rankings hold 3/2 ln(sigmasq / reference), and those counted so far move with it.
        """
        new = [name for name in live if name not in self._joined]
        self._joined.update(new)
        before = self.reference
        for correlator in (live[name] for name in new if self.rates_of(name).live_s == 0):
            sigmasq = np.zeros_like(before)
            for group, variance in zip(correlator.factors.groups, correlator.variance, strict=True):
                sigmasq[group.plan.template_ids] = group.sigmasq / variance
            self.reference = np.maximum(self.reference, sigmasq)
        if self.reference is not before and before.all():
            drop = 1.5 * float(np.median(np.log(self.reference / before)))
            for histogram in self.histograms.values():
                histogram.lower(drop)

    def rates_of(self, detector: str) -> NoiseRates:
        """Return a detector's rates, which start empty."""
        if detector not in self.rates:
            self.rates[detector] = NoiseRates(self._regions)
        return self.rates[detector]

    def histogram_of(self, live: tuple[str, ...]) -> BackgroundHistogram:
        """Return the histogram of a set of detectors, which starts empty."""
        if live not in self.histograms:
            self.histograms[live] = BackgroundHistogram()
        return self.histograms[live]

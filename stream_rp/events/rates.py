"""How often noise gives a trigger of some re-weighted SNR, measured in each region of the bank."""

import numpy as np
from scipy import ndimage

from stream_rp.arrays import Array
from stream_rp.bank.table import Bank, chirp_mass

_EDGES = np.geomspace(4, 64, 71)
_CENTRES = np.sqrt(_EDGES[1:] * _EDGES[:-1])
BINS = len(_CENTRES)
_CHIRP_RATIO = 1.25
_TAIL_POWER = 6
"""No tail of glitches is taken to fall faster than this power of the SNR."""
_UNSEEN = 1e-9
"""The rate assumed at SNR 6 for glitches not yet seen. It bounds what one detector can claim."""
_PRIOR_S = 500.0
"""Quiet time that is assumed before the first data, so that one early glitch sets no high rate."""
_MEMORY_S = 86400.0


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
        self.counts = np.zeros((len(self._sizes), BINS))
        self.live_s = 0.0
        self._excess = np.zeros_like(self.counts)

    def add(self, templates: Array, snr: Array, live_s: float) -> None:
        """Count the triggers of `live_s` more seconds."""
        kept = np.exp(-live_s / _MEMORY_S)
        self.counts *= kept
        self.live_s = self.live_s * kept + live_s
        counted = snr >= _EDGES[0]
        np.add.at(self.counts, (self._regions[templates[counted]], _bin(snr[counted])), 1)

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
        position = np.interp(np.log(snr), np.log(_CENTRES), np.arange(BINS)).clip(max=BINS - 1.001)
        below, share = position.astype(int), position % 1
        table, regions = self._excess, self._regions[templates]
        excess = table[regions, below] * (1 - share) + table[regions, below + 1] * share
        excess *= np.minimum(_CENTRES[-1] / snr, 1) ** _TAIL_POWER
        unseen = _UNSEEN * (6 / snr) ** _TAIL_POWER
        return np.asarray(gaussian_density(snr, bandwidths_hz) + excess + unseen)


def _bin(snr: Array) -> Array:
    return np.asarray(np.searchsorted(_EDGES[1:-1], snr))

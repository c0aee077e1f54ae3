"""The sources that are expected, as a share for each template, and the thresholds that follow."""

import numpy as np
from scipy import ndimage

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array

_HEAVIEST_COMMON = 70.0
"""The detector-frame chirp mass beyond which mergers become rare, as GWTC-3's do."""
_SPIN_MEAN = 0.04
_SPIN_WIDTH = 0.15
"""GWTC-3's effective spins are about normal, with this mean and a little less width."""
_SPINNING_SHARE = 0.15
"""The sources that may have any effective spin. It is a choice, and leaves room for surprises."""
_SMOOTHING = 0.1
_CELL = 0.01
"""The templates are counted in cells of ln(chirp mass), and smoothed over ten of them."""

_EVEN_SNR_SQUARED = 18.5
"""In two equal detectors, a signal that is significant at one an hour has this SNR^2 in each, plus
ln(1 / p) for a template with the share p of the detections. It is measured in Gaussian noise."""
LOWEST_THRESHOLD = 4.5
PEAKS_HZ = 600.0
"""One template's noise exceeds an SNR x near 5 at about this rate, times exp(-x^2 / 2)."""
_MOST_TRIGGERS_HZ = 6.0
"""Thresholds rise until a detector's noise passes them this rarely. That bounds the cost."""


def source_shares(bank: Bank) -> Array:
    """Return the share of all mergers in a volume that belongs to each template.

    The density of mergers in ln(chirp mass M) is 1 / M, and falls three powers faster beyond
    `_HEAVIEST_COMMON`. That gives neutron stars about 1% of the detections, as so far. Templates of
    about one chirp mass divide its mergers by mass ratio and spin, so a denser bank gains none.
    """
    chirp = chirp_mass(bank.mass1, bank.mass2)
    density = 1 / chirp / (1 + (chirp / _HEAVIEST_COMMON) ** 3)

    spin = (bank.mass1 * bank.spin1z + bank.mass2 * bank.spin2z) / (bank.mass1 + bank.mass2)
    normal = np.exp(-(((spin - _SPIN_MEAN) / _SPIN_WIDTH) ** 2) / 2)
    normal /= np.sqrt(2 * np.pi) * _SPIN_WIDTH
    preference = ((1 - _SPINNING_SHARE) * normal + _SPINNING_SHARE / 2) * bank.mass2 / bank.mass1

    cells = (np.log(chirp / chirp.min()) / _CELL).astype(int)
    crowding = ndimage.gaussian_filter1d(np.bincount(cells, preference), _SMOOTHING / _CELL)
    shares = density * preference / crowding[cells]
    return np.asarray(shares / shares.sum())


def look_thresholds(bank: Bank) -> Array:
    """Return the SNR in one detector from which each template starts a coherent look.

    A template that expects few signals needs a loud one. The thresholds depend on the bank alone,
    so all workers and detectors agree on them. The volume seen grows as M^(5/2), until the merger
    leaves the band.
    """
    volume = np.minimum(chirp_mass(bank.mass1, bank.mass2), _HEAVIEST_COMMON) ** 2.5
    detections = source_shares(bank) * volume
    squared = _EVEN_SNR_SQUARED - np.log(detections / detections.sum())
    triggers_hz = PEAKS_HZ * np.exp(-squared / 2).sum()
    squared += 2 * np.log(max(triggers_hz / _MOST_TRIGGERS_HZ, 1))
    return np.asarray(np.maximum(np.sqrt(squared), LOWEST_THRESHOLD).round(2))

"""What a chunk notes of its PSDs: the quietest, and each injection's optimal SNR at its time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.results.found_missed import FoundMissed
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.signals import Injection

_BAND_STARTS = np.searchsorted(FREQUENCIES_HZ, [0, *np.geomspace(4, RATE_HZ / 2, 56)[:-1]])
"""Bands are a tenth wide, so that the scatter of estimates does not pass for quiet noise."""
_BAND_SIZES = np.diff(_BAND_STARTS, append=len(FREQUENCIES_HZ))


@dataclass
class Quietest:
    """The highest mean of 1 / S in each band, by detector. No PSD makes a signal louder."""

    weights: dict[str, Array] = field(default_factory=dict)

    def add(self, detector: str, psd: Psd) -> None:
        """Take one more PSD."""
        self.extend(
            Quietest({detector: np.add.reduceat(1 / psd.values, _BAND_STARTS) / _BAND_SIZES})
        )

    def extend(self, other: "Quietest") -> None:
        """Take those of another time."""
        for detector, own in other.weights.items():
            self.weights[detector] = np.maximum(self.weights.get(detector, 0), own)

    def psds(self) -> dict[str, Psd]:
        """Return them as PSDs."""
        with np.errstate(divide="ignore"):
            return {
                name: Psd(np.repeat(1 / own, _BAND_SIZES)) for name, own in self.weights.items()
            }


@dataclass
class ChunkSensitivity:
    """The part of a chunk's result that injections need."""

    quietest: Quietest = field(default_factory=Quietest)
    optimal_snrs: dict[int, dict[str, float]] = field(default_factory=dict)
    """By the injection's row, and by detector."""


class SensitivityRecorder:
    """Fills its `result`, stride by stride. SNRs count from `f_lower_hz`, as the search does."""

    def __init__(self, injections: Sequence[Injection], f_lower_hz: float) -> None:
        self.result = ChunkSensitivity()
        self._times = FoundMissed(injections)
        self._in_band = f_lower_hz <= FREQUENCIES_HZ
        self._latest: dict[str, Psd] = {}

    def note(self, detector: str, present: Iterable[Segment], psd: Psd) -> None:
        """Take the times of a stride at which a detector has strain, and its PSD then."""
        for segment in present:
            if psd is not self._latest.get(detector):
                self._latest[detector] = psd
                self.result.quietest.add(detector, psd)
            for row in self._times.merging_in(segment).tolist():
                curve = Curve(FREQUENCIES_HZ[self._in_band], psd.values[self._in_band])
                signal = self._times.injections[row].project(0, {detector: curve}, RATE_HZ)
                self.result.optimal_snrs.setdefault(row, {})[detector] = signal[detector].snr

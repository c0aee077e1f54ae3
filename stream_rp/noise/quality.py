"""The one judgement of whether strain is fit to search.

What is not becomes a gap, with one of `REASONS`. The samples themselves are judged here, and their
noise in `monitor`. Both are causal, and neither depends on how the strain is cut into blocks.
"""

from collections import deque
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft, signal

from stream_rp.core.arrays import Array, median
from stream_rp.core.time import RATE_HZ
from stream_rp.noise import resampling
from stream_rp.noise.blocks import StrainBlock, Unfit, append_unfit, true_segments
from stream_rp.noise.history import StrainHistory
from stream_rp.noise.monitor import INTERVAL, NoiseMonitor
from stream_rp.noise.psd import Psd, design_psd
from stream_rp.settings import SearchSettings

REASONS = {
    "missing": "it is absent, NaN, zero or flagged",
    "stuck": "it repeats the same values",
    "absurd": (
        "its values are far too large for strain, which is about 1e-21. If it is in other units, "
        "as with PyCBC's dynamic-range factor of 5.9e20, divide that out"
    ),
    "unsteady": "its noise is changing fast, or is not what the PSD says",
    "range": (
        "its noise gives a range for neutron stars outside --min-range and --max-range. It may be "
        "out of lock, or in other units than strain"
    ),
}
"""Why there is a gap: the word in summary.json and the metrics, and what it means."""

_LARGEST_STRAIN = 1e-10
"""Calibrated strain stays below about 1e-15, even with all its seismic noise."""
_STUCK_S = 1 / 128
"""Single precision can repeat a value at a turning point, but not for this long."""
_REPEAT_INTERVALS = 4 * RATE_HZ // INTERVAL
"""A frame that is sent again and again is recognized if it is at most 4 s long."""
_FLOOR_BAND_HZ = (200, 480)
_NOISY_INTERVALS = 2 * RATE_HZ // INTERVAL
"""No signal fills the band for 2 s on end, so after that a test without noise is over."""


class QualityControl:
    """Judges one detector's raw strain, and keeps the `history` of what is fit to search.

    `expected` is the PSD that the noise should have, if there is one yet. A `noiseless` stream is a
    test signal with little or no noise. Its zeros are data, and it is judged once noise begins.
    """

    def __init__(
        self,
        f_lower_hz: float,
        search: SearchSettings,
        length: int,
        *,
        expected: Psd | None = None,
        noiseless: bool = False,
    ) -> None:
        self._search = search
        self._samples = _SampleCheck()
        self._resampler = resampling.Resampler()
        self._noisy_intervals = 0
        self.noiseless = noiseless
        self.monitor = NoiseMonitor(f_lower_hz, search, expected)
        self.history = StrainHistory(f_lower_hz, length)
        self.unfit: list[Unfit] = []
        """What has been left out of the history, besides what was missing."""

    def append(self, block: StrainBlock) -> None:
        """Take the next block. The history then ends `resampling.DELAY` before the block does."""
        if self.noiseless:
            for quiet in intervals_without_noise(block, self._search):
                self._noisy_intervals = 0 if quiet else self._noisy_intervals + 1
            if self._noisy_intervals >= _NOISY_INTERVALS:
                self.noiseless = False
                self.history.runs.clear()
        block, unfit = self._samples.apply(block, noiseless=self.noiseless)
        start = block.start - resampling.DELAY
        strain = self._resampler.process(block)
        if not self.noiseless:
            for part in self.monitor.inspect(start, strain):
                strain[max(part.start - start, 0) : part.end - start] = np.nan
                if part.start < start:
                    self.history.retract(part.start)
                unfit.append(part)
        self.history.append(start, strain, block.rate_hz)
        self.unfit = [part for part in self.unfit if part.end > self.history.samples.start]
        for part in sorted(unfit):
            append_unfit(self.unfit, part)


def intervals_without_noise(block: StrainBlock, search: SearchSettings) -> list[bool]:
    """Tell, for each interval that has strain, whether it is far quieter than any detector.

    A range goes as 1 / ASD. So that is where the median ASD of a band, which a chirp hardly lifts,
    would give the design curve half of the highest plausible range, or more.
    """
    intervals = block.data.reshape(-1, INTERVAL * block.rate_hz // RATE_HZ).astype(float)
    intervals = intervals[
        np.all(np.abs(intervals) < _LARGEST_STRAIN, axis=1) & intervals.any(axis=1)
    ]
    highest_mpc = max(search.max_range_mpc, SearchSettings.max_range_mpc)
    window, band, quietest = _noise_floor(block.rate_hz, highest_mpc)
    spectra = fft.rfft(intervals * window)[:, band]
    power = 2 * np.abs(spectra) ** 2 / (block.rate_hz * window @ window)
    return list((median(power, axis=1) / np.log(2) < quietest).tolist())


@lru_cache(maxsize=8)
def _noise_floor(rate_hz: int, highest_mpc: float) -> tuple[Array, Array, float]:
    """Return an interval's window, the bins of the band, and any detector's lowest PSD there."""
    window = signal.get_window("blackmanharris", INTERVAL * rate_hz // RATE_HZ)
    f = fft.rfftfreq(len(window), 1 / rate_hz)
    band = (f >= _FLOOR_BAND_HZ[0]) & (f <= _FLOOR_BAND_HZ[1])
    design = design_psd()
    scale = (design.range_mpc(20) / (highest_mpc / 2)) ** 2
    return window, band, float(scale * np.median(design.at(f[band])))


class _SampleCheck:
    """Finds the raw samples that are not strain."""

    def __init__(self) -> None:
        self._last = np.nan
        self._run = 0
        """How many samples in a row have had the last value."""
        self._seen: deque[int] = deque(maxlen=_REPEAT_INTERVALS)

    def apply(self, block: StrainBlock, *, noiseless: bool) -> tuple[StrainBlock, list[Unfit]]:
        """Return the block with NaN for those samples, and the reasons other than `missing`."""
        data = block.data.astype(np.float64)
        intervals = data.reshape(-1, INTERVAL * block.rate_hz // RATE_HZ)
        sizes = np.abs(data)
        is_plain = sizes.min() > 0 and sizes.max() <= _LARGEST_STRAIN and not noiseless
        if is_plain and data[0] != self._last and not np.any(data[1:] == data[:-1]):
            keys = [hash(interval.tobytes()) for interval in intervals]
            if len({*keys, *self._seen}) == len(keys) + len(self._seen):
                self._seen.extend(keys)
                self._last, self._run = data[-1], 1
                return replace(block, data=data), []

        data[~np.isfinite(data)] = np.nan
        runs = self._runs(data)
        masks = {
            "absurd": np.repeat(np.any(np.abs(intervals) > _LARGEST_STRAIN, 1), intervals.shape[1])
        }
        if not noiseless:
            stuck = (runs >= _STUCK_S * block.rate_hz) & (data != 0)
            stuck |= np.repeat(self._repeated(intervals), intervals.shape[1])
            masks["stuck"] = stuck & ~masks["absurd"]
            data[(runs > 1) & (data == 0)] = np.nan
        unfit = []
        for reason, mask in masks.items():
            data[mask] = np.nan
            for first, end in true_segments(mask) if mask.any() else ():
                start = block.start + first * RATE_HZ // block.rate_hz
                unfit.append(Unfit(start, block.start - (-end * RATE_HZ // block.rate_hz), reason))
        return replace(block, data=data), unfit

    def _runs(self, data: Array) -> Array:
        """Return the length of the run of equal values that each sample ends."""
        same = data == np.concatenate([[self._last], data[:-1]])
        index = np.arange(len(data))
        runs = index - np.maximum.accumulate(np.where(same, -self._run, index)) + 1
        self._last = data[-1]
        self._run = int(runs[-1])
        return np.asarray(runs)

    def _repeated(self, intervals: Array) -> Array:
        """Return which intervals are copies of a recent one. Gaps and zeros do not count."""
        repeated = np.zeros(len(intervals), bool)
        whole = np.all(np.abs(intervals) > 0, axis=1)
        for number, interval in enumerate(intervals):
            key = hash(interval.tobytes())
            repeated[number] = whole[number] and key in self._seen
            self._seen.append(key)
        return repeated

"""From surrogates on the coarse grid to the transforms of their windows.

A chirp spends nearly all its time at the lowest frequencies. So each octave is brought to the time
domain on its own, at the rate that it needs and for as long as it lasts, and no surrogate ever
exists at full length and full rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from stream_rp.arrays import Array
from stream_rp.factors import layout
from stream_rp.factors.coarse import carrier
from stream_rp.factors.model import LEAD_MARGIN_S, GroupPlan
from stream_rp.noise.whitening import FILTER_S, Whitening
from stream_rp.settings import FactorSettings
from stream_rp.windows import ramp

_RATES_HZ = (1024, 512, 256, 128, 64)
# An octave at rate R hands over to the next between these fractions of R. The rest of its
# range is room for the spreading by the windows.
_HANDOVER = (5 / 8, 3 / 4)


@dataclass(frozen=True)
class Cells:
    """Time-frequency cells of r surrogates, sorted by window and then by bin.

    The values are scaled so that their squares, and the overlaps of neighbouring windows, add up
    to the surrogates' squared norms.
    """

    values: Array
    """(cells, r)"""
    lags: Array
    bins: Array

    def take(self, chosen: Array) -> "Cells":
        """Return the cells that a mask or an index array selects."""
        return Cells(self.values[chosen], self.lags[chosen], self.bins[chosen])


def window_transforms(
    surrogates: Array, plan: GroupPlan, whitening: Whitening, settings: FactorSettings
) -> Cells:
    """Whiten the (r, grid) smooth surrogates, cut them into windows and transform each."""
    spline = make_interp_spline(plan.grid_hz, surrogates.T, k=5)
    low, high = np.clip(whitening.band_hz, plan.grid_hz[0], plan.grid_hz[-1])
    blocks: list[Array] = []  # Runs of windows that reach equally high, nearest to merger first.
    for rate in _RATES_HZ:
        first = low if rate == _RATES_HZ[-1] else max(low, _HANDOVER[0] * rate / 2)
        last = high if rate == _RATES_HZ[0] else min(high, _HANDOVER[1] * rate)
        if first >= last:
            continue
        lead_s = np.interp(first, plan.survey_hz, plan.longest_lead_s) + LEAD_MARGIN_S
        count = int((lead_s + settings.post_merger_s) / settings.hop_s) + 1
        duration_s = fft.next_fast_len((count + 1) * settings.hop_s + FILTER_S + 1)
        bins = np.arange(int(first * duration_s), int(last * duration_s) + 1)
        f = bins / duration_s
        # The bin in which the band begins counts by the part of it that lies inside.
        inside = np.clip((f - low) * duration_s + 0.5, 0, 1)
        gain = carrier(plan, f) * whitening.response(f) * _octave(f, rate) * inside
        spectrum = np.zeros((duration_s * rate, len(surrogates)), np.complex64)
        spectrum[bins] = spline(f) * gain[:, None]
        _add_windows(blocks, _transform(fft.ifft(spectrum, axis=0), count, rate, settings))
    widths = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
    return Cells(
        np.concatenate([block.reshape(-1, len(surrogates)) for block in blocks]),
        np.repeat(np.arange(len(widths)), widths),
        np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths),
    )


def _octave(f: Array, rate: int) -> Array:
    """Return the share of each frequency that the octave at `rate` carries."""

    def handed_over(by: float) -> Array:
        return ramp((f / by - _HANDOVER[0]) / (_HANDOVER[1] - _HANDOVER[0]))

    received = np.ones(len(f)) if rate == _RATES_HZ[-1] else handed_over(rate / 2)
    return received if rate == _RATES_HZ[0] else received - handed_over(rate)


def _transform(series: Array, count: int, rate: int, settings: FactorSettings) -> Array:
    """Return (count, bins, r) transforms of the windows of circular (samples, r) series."""
    length_s = layout.transform_s(settings)
    windows = layout.windows(settings, count, rate) / np.float32(np.sqrt(length_s))
    starts = np.rint(layout.window_start_s(settings, np.arange(count)) * rate).astype(int)
    pieces = series.take(starts[:, None] + np.arange(windows.shape[1]), axis=0, mode="wrap")
    pieces *= windows[:, :, None]
    transforms: Array = fft.fft(pieces, length_s * rate, axis=1, overwrite_x=True)
    if rate < _RATES_HZ[0]:
        transforms = transforms[:, : length_s * rate * 7 // 8]  # The rest is negative frequency.
    return transforms


def _add_windows(blocks: list[Array], octave: Array) -> None:
    """Add a lower octave to the windows that exist, and start a block with those that are new."""
    done = 0
    for block in blocks:
        part = octave[done : done + len(block)]
        block[: len(part), : part.shape[1]] += part
        done += len(block)
    if done < len(octave):
        blocks.append(octave[done:])

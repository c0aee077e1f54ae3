"""The carriers of heterodyne.py, and the frequencies at which a waveform is compared with them."""

from dataclasses import replace

import numpy as np

from stream_rp.bank.coarse import coarse_frequencies, coarse_waveforms, phase_from_lead
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ
from stream_rp.factors.planning import UNIT, frequency_grid
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.stretch import MARGIN_S

# These are choices, which trade the precision and the reach of the filter for time.
_SPREADS_S = (0.8, 2.5)
"""At its lowest frequency, a binary may be earlier or later than the template by the template's
length, within these limits. That lets a chirp mass of 50 meet one of 20, and one of 4.4 differ by
12%. The spread falls as f^(-8/3)."""
_POINTS_PER_TURN = 4
"""Linear interpolation then loses 0.4% of the SNR at the very most."""
_RELATIVE_STEP = 0.04
"""No step of the grid is above this share of the frequency."""


class Carriers:
    """One for each of some `orders`. Their time zero is where the excerpt's template ends."""

    def __init__(self, excerpt: Excerpt, orders: Array) -> None:
        self._halves = orders[:, None] / 2
        self._advance_s = excerpt.advance_s
        lowest_hz = float(excerpt.template.f_lower[0])
        # The order 4 reaches down to half the lowest frequency, and 1 up to twice the highest.
        survey_hz = coarse_frequencies(lowest_hz / 2, RATE_HZ)
        template = replace(excerpt.template, f_lower=survey_hz[:1]).with_approximant("IMRPhenomD")
        lead_s = coarse_waveforms(template, survey_hz).lead_s[0].astype(float)
        self._phase = phase_from_lead(survey_hz, lead_s)

        length_s = np.exp(
            np.interp(np.log(lowest_hz), np.log(survey_hz), np.log(lead_s.clip(1e-3)))
        )
        band_hz = coarse_frequencies(lowest_hz, excerpt.cut_hz)
        spread_s = np.clip(length_s, *_SPREADS_S) * (band_hz / lowest_hz) ** (-8 / 3)
        self.grid_hz = frequency_grid(
            lowest_hz, band_hz, _POINTS_PER_TURN * spread_s, _RELATIVE_STEP
        )
        # No order may begin before the strain does, or outlast an early warning.
        first_hz = min(lowest_hz, survey_hz[np.argmax(lead_s < length_s + MARGIN_S / 2)])
        self._lowest_hz = self._halves * first_hz
        self._highest_hz = self._halves * (excerpt.cut_hz if excerpt.advance_s else np.inf)

    def phases(self, frequencies_hz: Array) -> Array:
        """Return the (orders, frequencies) phase."""
        at_merger = self._halves * self._phase(frequencies_hz / self._halves)
        return np.asarray(at_merger - 2 * np.pi * frequencies_hz * self._advance_s)

    def at(self, frequencies_hz: Array) -> Array:
        """Return the (orders, frequencies) carriers."""
        amplitude = UNIT * frequencies_hz ** (-7 / 6)
        return np.asarray(amplitude * np.exp(1j * self.phases(frequencies_hz)))

    def in_band(self, frequencies_hz: Array) -> Array:
        """Return the same, but zero where an order has met no strain."""
        is_met = (self._lowest_hz <= frequencies_hz) & (frequencies_hz <= self._highest_hz)
        return np.asarray(self.at(frequencies_hz) * is_met)


def turns(earlier_s: Array | float, frequencies_hz: Array) -> Array:
    """Return exp(2 pi i f t) for each time and frequency, which moves a signal earlier."""
    cycles = np.multiply.outer(earlier_s, frequencies_hz)
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.asarray(np.cos(angles) + 1j * np.sin(angles))

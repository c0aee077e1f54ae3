"""The minimum-phase whitening filter, which needs no sample from the future."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import RATE_HZ
from stream_rp.noise import highpass
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd

FILTER_S = 4
QUIETEST_VARIANCE = 0.02
"""Whitened data below this are not scaled up: they may be a test signal with no noise at all."""
_DESIGN_S = 64
"""The length of the cepstrum: far more than the filter's, so that little of it wraps around."""
_RESPONSE_S = 128
"""The response is tabulated at steps of one over this, fine enough to interpolate linearly."""
_STOP_GAIN = 1e-5
"""The least gain, relative to the largest. The design takes its logarithm, so it cannot be zero."""
_HOLE_GAIN = 1e-2
"""The relative gain where a PSD has no value within its band."""
_WALL_ORDER = 10
"""The power of frequency with which the gain falls below the PSD's first value."""
_ROLL_OFF_HZ = 24.0
"""The width over which the gain falls to zero at the top of the band."""


@dataclass(frozen=True)
class Whitening:
    """A PSD and the filter that turns high-passed noise of that PSD into unit white noise."""

    psd: Psd
    f_lower_hz: float
    taps: Array

    @classmethod
    def design(cls, psd: Psd, f_lower_hz: float) -> "Whitening":
        """Find the minimum-phase filter by folding the cepstrum of its gain.

        A filter H has minimum phase if log H is causal. So the cepstrum, the inverse transform of
        log |H|, is doubled at positive times and zeroed at negative ones, which gives that of H.
        """
        size = _DESIGN_S * RATE_HZ
        fine = fft.rfftfreq(size, 1 / RATE_HZ)
        cepstrum = fft.irfft(np.interp(fine, FREQUENCIES_HZ, np.log(_gain(psd, f_lower_hz))))
        cepstrum[1 : size // 2] *= 2
        cepstrum[size // 2 + 1 :] = 0
        taps = fft.irfft(np.exp(fft.rfft(cepstrum)))[: FILTER_S * RATE_HZ]
        fade_last_quarter = ramp(np.linspace(4, 0, len(taps)))
        return cls(psd, f_lower_hz, taps * fade_last_quarter)

    @cached_property
    def band_hz(self) -> tuple[float, float]:
        """The frequencies between which templates carry weight."""
        return self.psd.band_hz(self.f_lower_hz)

    def apply(self, strain: Array) -> Array:
        """Return the filter's output wherever its taps lie wholly within `strain`."""
        size = fft.next_fast_len(len(strain), real=True)
        gain = self._gain_for_a_stride.get(size)
        if gain is None:
            gain = fft.rfft(self.taps, size)
            self._gain_for_a_stride.clear()
            self._gain_for_a_stride[size] = gain
        filtered = fft.irfft(fft.rfft(strain, size) * gain, size)
        return np.asarray(filtered[len(self.taps) - 1 : len(strain)])

    @cached_property
    def _gain_for_a_stride(self) -> dict[int, Array]:
        """The taps' transform at the length that was last used, by that length."""
        return {}

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        size = _RESPONSE_S * RATE_HZ
        fine = fft.rfftfreq(size, 1 / RATE_HZ)
        gain = fft.rfft(self.taps, size) * _highpass_response(self.f_lower_hz)
        return fine, gain * np.sqrt(2 * RATE_HZ)

    def response(self, frequencies_hz: Array) -> Array:
        """Return the complex gain of high-pass and filter together, with modulus 2 / sqrt(S)."""
        _, gain = self._response
        places = np.asarray(frequencies_hz) * _RESPONSE_S
        below = np.minimum(places.astype(int), len(gain) - 2)
        return np.asarray(gain[below] + (gain[below + 1] - gain[below]) * (places - below))

    @cached_property
    def _cumulative_weight(self) -> tuple[Array, Array]:
        fine, gain = self._response
        return fine + fine[1] / 2, np.cumsum(np.abs(gain) ** 2) * fine[1]

    def weights(self, frequencies_hz: Array) -> Array:
        """Return 4 df / S, integrated over the bin around each of the ascending frequencies."""
        return np.diff(self.weight_below(bin_edges(frequencies_hz)))

    def weight_below(self, frequencies_hz: Array) -> Array:
        """Return the integral of 4 df / S up to each frequency."""
        return np.asarray(np.interp(frequencies_hz, *self._cumulative_weight))

    @cached_property
    def noise_level(self) -> float:
        """The standard deviation of the whitened noise."""
        low, high = self.band_hz
        return float(np.sqrt((high - low) / (RATE_HZ / 2)))


@lru_cache(maxsize=2)
def _highpass_response(f_lower_hz: float) -> Array:
    return highpass.response(f_lower_hz, fft.rfftfreq(_RESPONSE_S * RATE_HZ, 1 / RATE_HZ))


def bin_edges(points: Array) -> Array:
    """Return the first point, the midpoints between neighbours, and the last point."""
    return np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])


def _gain(psd: Psd, f_lower_hz: float) -> Array:
    """Return the filter's gain: 1 / ASD in the band, falling smoothly outside it.

    A cliff would ring for longer than the search looks ahead.
    """
    f = FREQUENCIES_HZ
    low, high = psd.band_hz(f_lower_hz)
    known = np.isfinite(psd.values)
    gain = np.interp(f, f[known], np.sqrt(2 / (RATE_HZ * psd.values[known])))
    first = f[known][0]
    gain[~known & (f > first)] *= _HOLE_GAIN
    # Data that were high-passed before they came here must not have their stop band lifted.
    gain[f < low] = np.minimum(gain[f < low], gain[(f >= low) & (f < low + 2)].max())
    # Below a PSD's first value, expect a seismic wall.
    gain[f < first] *= (f[f < first] / first) ** _WALL_ORDER
    gain *= ramp((high - f) / _ROLL_OFF_HZ)
    return np.asarray(np.maximum(gain, _STOP_GAIN * gain.max()))

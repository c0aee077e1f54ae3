"""The levels of the screen, and the chance that a peak slips under them.

Let a template have a peak of the height h, and the share m^2 of its power in a band. The SNR from
that band alone, at the distance t from the peak, is about normal:

    mean = m^2 gain(t) h,    variance = m^2 (1 - m^2 + m^2 scatter(t)^2).

All is reckoned for a group's worst template, and for a peak just at the threshold. Louder peaks
are far safer.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from stream_rp.core.arrays import Array, phasors
from stream_rp.factors.screening import SPECTRUM_EDGES_HZ

_OFFSETS = (np.arange(6) + 0.5) / 12
"""Distances from a peak to the nearest screened sample, in steps."""
_MIDDLES_HZ = np.sqrt(SPECTRUM_EDGES_HZ[1:] * SPECTRUM_EDGES_HZ[:-1]).astype(np.float32)
_BISECTIONS = 8
_FIXED_DEGREES = 3
"""A peak fixes so many of the energy's degrees of freedom: its amplitude, phase and slope."""
_BAND_ERROR = 0.03
"""A band's sharp edge, and the interpolation within it, move a peak by less than this."""


class Band(NamedTuple):
    """What g groups have in one band. The fields are those of `Screen`."""

    top_hz: float
    least_shares: Array
    energies: Array
    energy_squares: Array
    widest: Array


class Levels(NamedTuple):
    """What each of g groups' peaks at the threshold reach, in units of the noise."""

    peak: Array
    """The height in the band."""
    sample: Array
    """The height at the nearest screened sample."""
    energy: Array
    """The energy there."""
    slope: Array
    """The least share of a peak's height that is left at that sample, but for noise."""


def screen_levels(band: Band, rate_hz: Array, height: Array, chance: float) -> Levels:
    """Return the levels for samples at `rate_hz`. A peak fails each with the given `chance`."""
    gain, scatter = _beside_a_peak(band, _OFFSETS / rate_hz[:, None])
    share = band.least_shares.astype(float).clip(1e-6, 1)
    deviations = special.ndtri(chance)
    peak = share * height + deviations * np.sqrt(share * (1 - share))

    mean = (share * height)[:, None] * gain
    deviation = np.sqrt(share[:, None] * (1 - share[:, None] * (1 - scatter**2)))
    sample = _mixture_quantile(mean, deviation, chance).clip(0)

    # The energy is the sample's square, plus noise in the other directions. Each part has its own
    # distance from mean to quantile, and the two add in quadrature.
    own = np.mean(mean**2 + deviation**2, axis=1)
    rest = (2 * band.energies - _FIXED_DEGREES).clip(0)
    rest_variance = 4 * band.energy_squares - 2 * _FIXED_DEGREES
    # Noise that lies in few directions scatters by no less than if it were spread evenly.
    rest_variance = np.maximum(rest_variance, 2 * rest * band.energy_squares / band.energies)
    rest_spread = rest - _gamma_quantile(rest, rest_variance, chance)
    energy = own + rest - np.hypot(own - sample**2, rest_spread)
    return Levels(
        peak=peak - _BAND_ERROR if np.isfinite(band.top_hz) else height,
        sample=sample,
        energy=np.maximum(energy, sample**2),
        slope=gain.min(axis=1),
    )


def share_above(energy: Array, band: Band) -> Array:
    """Return the share of noise's samples that reach some energy."""
    scale = 2 * band.energy_squares / band.energies
    return np.asarray(special.gammaincc(2 * band.energies / scale, energy / scale))


def _gamma_quantile(mean: Array, variance: Array, chance: float) -> Array:
    scale = (variance + 1e-9) / (mean + 1e-9)
    return np.asarray(scale * special.gammaincinv((mean + 1e-9) / scale, chance))


def _mixture_quantile(mean: Array, deviation: Array, chance: float) -> Array:
    """Return the quantile of an even mixture of normals, which lie along the last axis."""
    own = mean + deviation * special.ndtri(chance)
    low = own.min(axis=-1)
    width = np.ptp(own, axis=-1)
    for _ in range(_BISECTIONS):
        width /= 2
        below = special.ndtr(((low + width)[:, None] - mean) / deviation).mean(axis=-1)
        low += width * (below <= chance)
    return np.asarray(low)


def _beside_a_peak(band: Band, lags_s: Array) -> tuple[Array, Array]:
    """Return the SNR's (g, lags) mean and standard deviation beside a peak of unit height."""
    shares = band.widest * (band.top_hz > _MIDDLES_HZ) + np.float32(1e-12)
    shares /= shares.sum(axis=1, keepdims=True)
    turning = np.float32(2 * np.pi) * (_MIDDLES_HZ - (shares @ _MIDDLES_HZ)[:, None])
    waves = phasors(lags_s.astype(np.float32)[:, :, None] * turning[:, None])
    correlation = np.einsum("gtf,gf->gt", waves, shares)
    slope = 1j * np.einsum("gtf,gf->gt", waves, turning * shares)
    gain = np.abs(correlation).astype(float)
    # At a peak the modulus has no slope, which takes away the largest part of the scatter.
    slope_variance = np.sum(shares * turning**2, axis=1, keepdims=True)
    known = ((slope * correlation.conj()).real / gain) ** 2 / slope_variance
    return gain, np.sqrt(np.maximum(1 - gain**2 - known, 1e-6))

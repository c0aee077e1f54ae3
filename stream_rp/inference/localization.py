"""The posterior of direction and distance, from one binary's SNR series in each detector.

The coherent likelihood is summed over time and orientation for each pixel, and sorted by the
network amplitude n (coherent/pixels.py). A source with the optimal SNR A lies at the distance
n / A. The pixels are refined as BAYESTAR's are (Singer and Price 2016, arXiv:1508.03634).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from stream_rp.coherent.likelihood import FAINTEST_SNR, LARGEST_POWER
from stream_rp.coherent.pixels import LOG_AMPLITUDES, PixelSums, sum_pixels
from stream_rp.coherent.sky import antenna_patterns, delays_s, earth_rotation
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ

_FINER = 16
"""The series are interpolated to this many times their rate. A delay is then right to 15 us, and a
phase at 200 Hz to 0.02."""
_FIRST_ORDER = 4
_REFINED = 768
"""HEALPix has 3072 pixels of that order. Each round divides a quarter of the last round's in four,
as BAYESTAR does."""
_FINE_ENOUGH = 4e-4
"""The rounds end when no pixel of the last holds more probability than this. It is a choice, just
above the 1 / 3072 that a flat map has."""
_ORIENTATIONS = 256
_FIRST_ORIENTATIONS = 128
"""They are choices. 256 lie about 0.15 apart in cos(i) and 2 psi, which resolves an SNR of about 7
in the weaker polarization. The first round has fewer, since its likely pixels are summed again."""
_FAINT_POWER = 60.0
"""A rough map of a candidate below this network SNR^2 has a quarter of the pixels and half of the
orientations. Its likely region is thousands of square degrees, and such a pixel has 54."""
_TIME_STEP_WIDTHS = 1.5
"""Times lie so many of the peak's widths apart. The sum over a Gaussian is then right to
2 exp(-2 pi^2 / 1.5^2) = 3e-4."""
_TIME_LOG_CUT = 12.0
"""A time is left out if |z|^2 / 2 in the first detector is this far below its peak. It is a choice,
which leaves room for the other detectors to favour that time."""
_EDGE_SHARE = 8
"""The outer eighth of a series on each side, or 31 ms, is not summed. The interpolation rings
there, and the other detectors' delays need room."""


class Series(NamedTuple):
    """One detector's complex SNR around the candidate, and the template's SNR at 1 Mpc."""

    snr: Array
    sigma: float


@dataclass(frozen=True)
class Localization:
    """The probability of each pixel and distance, for sources that are uniform in volume."""

    orders: Array
    pixels: Array
    """HEALPix's nested numbers, each at its order. Together they cover the sky once."""
    by_amplitude: Array
    """(pixels, amplitudes) the probability."""
    to_distance: Array
    """(amplitudes, distances) how each network amplitude divides among the distances."""
    distances: Array
    """In Mpc for each unit of the first detector's sigma, at even steps of their logarithm."""

    @property
    def by_distance(self) -> Array:
        """The probability of each of `distances`."""
        return np.asarray(self.by_amplitude.sum(axis=0) @ self.to_distance)


def localize(
    series: Mapping[str, Series],
    *,
    gps_time: float,
    bandwidth_hz: float,
    softening: float,
    rounds: int,
) -> Localization:
    """Locate a source that peaks in the middle of the first detector's series. All start together.

    `softening` is the factor on every SNR that allows for errors of calibration and model.
    """
    from astropy_healpix import healpix_to_xyz

    names = list(series)
    first = series[names[0]]
    sigmas = np.array([own.sigma for own in series.values()])
    largest = float(np.linalg.norm(sigmas))
    fine = np.array([_interpolated(own.snr) * np.float32(softening) for own in series.values()])
    # A peak that is louder than the candidate's own could run off the end of g's table.
    power = float(np.square(np.abs(fine)).max(axis=1).sum())
    if power > LARGEST_POWER:
        fine *= np.float32(np.sqrt(LARGEST_POWER / power))
        softening *= np.sqrt(LARGEST_POWER / power)
        power = LARGEST_POWER
    times = _arrival_times(fine[0], bandwidth_hz, power)
    to_earth = earth_rotation(gps_time)

    is_coarse = rounds == 1 and power < _FAINT_POWER
    first_order = _FIRST_ORDER - is_coarse

    def evaluate(order: int, pixels: Array) -> PixelSums:
        towards = np.column_stack(healpix_to_xyz(pixels, 2**order, order="nested")) @ to_earth
        delays = np.rint(delays_s(names, towards) * RATE_HZ * _FINER).astype(int)
        responses = antenna_patterns(names, towards) * (sigmas / largest)[:, None]
        orientations = _FIRST_ORIENTATIONS >> is_coarse if order == first_order else _ORIENTATIONS
        return sum_pixels(fine, times, delays, responses.astype(np.float32), orientations)

    done: list[tuple[Array, ...]] = []
    pixels = np.arange(12 * 4**first_order)
    for order in range(first_order, first_order + rounds):
        log_mass, by_amplitude, powers = evaluate(order, pixels)
        log_mass -= order * np.log(4)
        columns = np.full(len(pixels), order), pixels, log_mass, by_amplitude, powers
        whole = np.logaddexp.reduce(np.concatenate([log_mass, *(part[2] for part in done)]))
        if order == first_order + rounds - 1 or log_mass.max() - whole < np.log(_FINE_ENOUGH):
            done.append(columns)
            break
        kept, refined = np.split(np.argsort(log_mass), [-_REFINED])
        done.append(tuple(column[kept] for column in columns))
        pixels = (4 * pixels[refined, None] + np.arange(4)).ravel()

    orders, pixels, log_mass, by_amplitude, powers = map(np.concatenate, zip(*done, strict=True))
    mass = np.exp(log_mass - whole)
    snr = max(float(np.sqrt(mass @ powers)), FAINTEST_SNR)
    amplitudes = np.exp(LOG_AMPLITUDES) * largest / first.sigma
    return Localization(
        orders=orders,
        pixels=pixels,
        by_amplitude=by_amplitude * mass[:, None],
        to_distance=_to_distance(amplitudes, snr),
        distances=amplitudes * softening / snr,
    )


def _to_distance(amplitudes: Array, snr: float) -> Array:
    """Return how each network amplitude n divides among the distances r = `amplitudes` / `snr`.

    The optimal SNR is A = n / r, and x is taken to be `snr`. For large A x, each step of ln(A) adds
    A^-3.5 exp(-(A - x)^2 / 2) to g(x). That form too needs a cut at low A. It lies one standard
    deviation below g's own, so that a peak at that SNR keeps both of its sides.
    """
    optimal = snr * amplitudes[:, None] / amplitudes
    density = np.exp(-((optimal - snr) ** 2) / 2) * optimal**-3.5 * (optimal >= FAINTEST_SNR - 1)
    return np.asarray(density / density.sum(axis=1, keepdims=True))


def _interpolated(snr: Array) -> Array:
    """Return a series at `_FINER` times the rate. Its frequencies are positive."""
    length = fft.next_fast_len(len(snr))
    spectrum = np.zeros(length * _FINER, np.complex64)
    own = fft.fft(snr, length)
    # The band ends at half the rate. The zeros go in the middle of the empty half above it.
    top = 3 * length // 4
    spectrum[:top] = own[:top]
    spectrum[top - length :] = own[top:]
    return np.asarray(fft.ifft(spectrum)[: len(snr) * _FINER] * np.float32(_FINER))


def _arrival_times(snr: Array, bandwidth_hz: float, network_power: float) -> Array:
    """Return the samples of the first detector's interpolated series that are summed."""
    width_s = 1 / (2 * np.pi * bandwidth_hz * np.sqrt(max(network_power, 1)))
    step = max(1, int(_TIME_STEP_WIDTHS * width_s * RATE_HZ * _FINER))
    margin = len(snr) // _EDGE_SHARE
    times = np.arange(margin, len(snr) - margin, step)
    powers = np.square(np.abs(snr[times]))
    return np.asarray(times[powers >= powers.max() - 2 * _TIME_LOG_CUT])

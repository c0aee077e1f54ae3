"""The shapes of short glitches, and their fit to whitened strain.

A *burst* has a whitened spectrum that is about log-normal, with a constant phase:

    b(f) = exp(-ln(f / f0)^2 / (2 w^2)).

Bondarescu et al. 2023 (arXiv:2309.06594) give this form to a glitch's spectrum before whitening.
Wide bursts are blips, tomtes and koi fish, and narrow ones sine-Gaussians and the tops of scattered
light.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from stream_rp.coherent.likelihood import peak_likelihood, softening
from stream_rp.core.arrays import Array, ramp
from stream_rp.core.kernels import aligned, kernel
from stream_rp.core.time import RATE_HZ, Segment, to_sample, to_samples
from stream_rp.core.transform import output_series
from stream_rp.core.vectors import LANES
from stream_rp.search.snr_source import SnrSource

_WIDTHS = (0.8, 0.42, 0.22, 0.11, 0.055)
"""The widths w. They are a choice.

A sine-Gaussian has w = 1 / Q, so the widths run from a wide blip to Q = 18. Two narrow bursts whose
widths have the ratio q overlap by sqrt(2 q / (1 + q^2)). Midway between two widths that is 97%.
"""
_PEAKS_HZ = (20, 600)
"""The range of f0. It begins where a search does by default. Its end is a choice: the top of the
narrowest bursts' spectra must stay below the Nyquist frequency."""
_OCTAVES = 5
KINDS = len(_WIDTHS) * _OCTAVES
"""A *kind* of burst has one width, and its f0 in one octave from 20 Hz up."""
_SPACING = 1.2
"""The step in ln f0, in widths. It is a choice, which trades SNR for time.

Bursts that are d widths apart overlap by exp(-d^2 / 4). So one between two shapes keeps 91%.
"""
_FINER_PEAKS = np.linspace(-_SPACING / 2, _SPACING / 2, 5)
"""Offsets in ln f0 that reach halfway to the next shape. Five are a choice, and keep 99.4%."""
_FINER_WIDTHS = np.geomspace(0.65, 1.55, 5)
"""Factors on w that reach a little past halfway, or sqrt(2). Five are a choice, and keep 99.5%."""
_FINER_TIMES = np.linspace(-1, 1, 9)
"""Delays, in units of their reach. Nine are a choice.

A burst of bandwidth B that is off by the time t loses (2 pi B t)^2 / 2 of its SNR. On this grid
that is at most 0.2% up to B = 68 Hz, and 1.7% at 200 Hz.
"""
_REACH_STEPS = 0.6
"""The delays reach so many steps of the coarse times: half a step, and a margin by choice."""
_REACH_WIDTHS = 0.5
"""They also reach this many times 1 / (2 pi B). Noise moves a peak by 1 / (2 pi B SNR), so this
choice covers 2.5 standard deviations at SNR 5."""
_BINS = RATE_HZ // 2
"""One second is transformed, so a bin's number is its frequency."""
_COARSE_BINS = 512
"""The bins of a coarse shape, and so its times in a second. It is a choice, which saves time.
A wide burst at high frequencies loses SNR to it, so the finer grid uses all bins."""
_AFTER = to_samples(0.3125)
"""The second ends this long after the trigger, or with the strain. It is the default of
`FactorSettings.post_merger_s`, for which heavy templates wait anyway."""
_BURST_TIMES_S = (-0.3, 0.1)
"""When a burst is sought, from the trigger. A template meets a low burst well before its merger.

Both are choices. The end must lie within the shortest look-ahead, of 1/8 s.
"""
RINGS_S = 2.5
"""A glitch rings templates for so long. It is a choice, about the time that 10 + 10 solar masses
spend above 25 Hz. A longer template meets it in few bands, which its chi-squared tells."""
_SECONDS_APART = 3 * RATE_HZ // 4
"""The seconds that cover it overlap, so that a glitch lies whole in one of them."""
_TAPER_SAMPLES = RATE_HZ // 32
"""The second fades in and out over this time. It is a choice, short enough to spare those times."""
_FROM_EDGE = np.minimum(np.arange(RATE_HZ), np.arange(RATE_HZ)[::-1])
_TAPER = ramp(_FROM_EDGE / _TAPER_SAMPLES).astype(np.float32)
_FAINTEST_BURST = 4.7
"""Below this SNR on the coarse grid, no burst is fitted. It is a choice, which saves time.

At this SNR, with one glitch in 30 s and no mismatch, no one shape adds more than 0.14 to G.
"""
_SHAPE_TERMS = 6
"""A glitch departs from its burst by a polynomial in ln f with so many terms. It is a choice. More
follow the glitch better, and take more of a signal beside it."""
_HIGHEST_EXPONENT = 25
"""Spectra have the floor exp(-25), to avoid slow subnormal numbers. It is a choice. Above 43, the
floor's square would be subnormal in single precision."""
_KEPT_GRIDS = 32
"""So many finer grids are cached, at 0.3 MB each. It is a choice, and changes no result."""


class _Family(NamedTuple):
    """The coarse grid of bursts. Each is cut to `_COARSE_BINS` bins around its peak."""

    peaks_hz: Array
    widths: Array
    kinds: Array
    shares: Array
    bandwidths_hz: Array
    lowest: Array
    spectra: Array
    """The first bin of each, and their (columns, `_COARSE_BINS`, LANES / 2) values from it on."""


@dataclass(frozen=True)
class Burst:
    """The burst that best fits a second of whitened strain."""

    snr: float
    log_trials: float
    """ln of the likelihood summed over all bursts, less snr^2 / 2. Each kind has the share 1."""
    kind: int
    spectrum: Array
    """Its unit-norm spectrum, within `segment`."""
    segment: Segment
    sample: int
    """The time of its peak."""
    variance: float
    """That of the whitened noise, by which its SNR is normalized."""
    amplitude: complex
    """Its complex SNR."""

    @property
    def bandwidth_hz(self) -> float:
        """The standard deviation of its power's frequency."""
        return float(_bandwidths_hz(np.abs(self.spectrum) ** 2))


def fit_burst(source: SnrSource, trigger: np.void) -> Burst | None:
    """Return the loudest burst near a trigger of the latest stride, unless it is mere noise."""
    sample = to_sample(trigger["time_ns"])
    end = min(sample + _AFTER, source.strain_end)
    segment = Segment(end - RATE_HZ, end)
    first_s, last_s = ((sample - segment.start) / RATE_HZ + own for own in _BURST_TIMES_S)
    variance = float(source.variance(source.factors.templates.group[trigger["template_id"]]))
    return loudest_burst(source, segment, variance, (first_s, last_s))


def has_burst_before(source: SnrSource, trigger: np.void, snr: float) -> bool:
    """Tell whether a burst of some SNR lies at a trigger, or in the `RINGS_S` up to its end."""
    end = min(to_sample(trigger["time_ns"]) + _AFTER, source.strain_end)
    variance = float(source.variance(source.factors.templates.group[trigger["template_id"]]))
    for last in range(end, end - to_samples(RINGS_S) + RATE_HZ - 1, -_SECONDS_APART):
        burst = loudest_burst(source, Segment(last - RATE_HZ, last), variance, (0, 1))
        if burst is not None and burst.snr >= snr:
            return True
    return False


def loudest_burst(
    source: SnrSource, segment: Segment, variance: float, times_s: tuple[float, float]
) -> Burst | None:
    """Return the loudest burst between two times within a second, unless it is mere noise."""
    data = snr_spectrum(source.strain(segment), variance)
    low_hz = source.factors.whitening.band_hz[0]
    family = _family(low_hz)
    first, last = (max(round(time_s * _COARSE_BINS), 0) for time_s in times_s)
    products = aligned(len(family.spectra), _COARSE_BINS, LANES)
    _fill_products(data, family.lowest, family.spectra, products.view(np.complex64))
    series = output_series(products, _COARSE_BINS, first, min(last, _COARSE_BINS) - first)
    heights = np.abs(series.view(np.complex64))[:, : len(family.widths)].T
    snrs = heights.max(axis=1).astype(float)
    best = int(np.argmax(snrs))
    if snrs[best] < _FAINTEST_BURST:
        return None
    softened = snrs * softening(snrs[best])
    summed = family.shares @ peak_likelihood(softened, family.bandwidths_hz)

    time_s = (first + np.argmax(heights[best])) / _COARSE_BINS
    delay = np.exp(2j * np.pi * time_s * np.arange(_BINS)).astype(np.complex64)
    shapes, shifts = _finer_grid(low_hz, best)
    amplitudes = shapes @ (shifts * (data * delay)).T
    shape, shift = np.unravel_index(np.argmax(np.abs(amplitudes)), amplitudes.shape)
    return Burst(
        snr=float(abs(amplitudes[shape, shift])),
        log_trials=float(np.log(summed) - softened[best] ** 2 / 2),
        kind=int(family.kinds[best]),
        spectrum=(shapes[shape] * shifts[shift] * delay).conj(),
        segment=segment,
        sample=segment.start + round(time_s * RATE_HZ),
        variance=variance,
        amplitude=complex(amplitudes[shape, shift]),
    )


@kernel
def _fill_products(data: Array, lowest: Array, spectra: Array, products: Array) -> None:
    """Multiply each shape with the conjugate data. A forward transform then gives its |SNR|."""
    columns, bins, shapes = spectra.shape
    for column in range(columns):
        for shape in range(shapes):
            own = data[lowest[column * shapes + shape] :]
            for f in range(bins):
                weight = spectra[column, f, shape]
                products[column, f, shape] = complex(own[f].real * weight, -own[f].imag * weight)


def glitch_strain(burst: Burst, strain: Array) -> Array:
    """Return the part of a second of whitened `strain` that is the glitch behind a burst.

    A real glitch is skewed and bent. So the strain is projected onto the spectra b(f) x^k, where x
    is ln f about the burst's mean, and k runs up to `_SHAPE_TERMS`.
    """
    shares = np.abs(burst.spectrum) ** 2
    log_f = np.log(np.arange(_BINS).clip(1))
    x = log_f - shares @ log_f
    x /= np.sqrt(shares @ x**2)
    basis, _ = np.linalg.qr(burst.spectrum[:, None] * x[:, None] ** np.arange(_SHAPE_TERMS))
    spectrum = fft.rfft(strain * _TAPER)[:_BINS]
    fitted = fft.irfft(basis @ (basis.conj().T @ spectrum), RATE_HZ)
    return np.asarray(fitted * _TAPER, np.float32)  # A step at either end would be a new glitch.


def snr_spectrum(strain: Array, variance: float) -> Array:
    """Return the spectrum whose product with a unit-norm one is an SNR like a trigger's.

    N samples of noise with the variance v have the power N v in each bin. A trigger's SNR has the
    mean square 2, so the factor is sqrt(2 / (N v)).
    """
    return np.asarray(
        fft.rfft(strain * _TAPER)[:_BINS] * np.float32((2 / RATE_HZ / variance) ** 0.5)
    )


def _shapes(peaks_hz: Array, widths: Array, low_hz: float) -> Array:
    """Return the unit-norm spectra of bursts, within the whitened band."""
    f = np.arange(_BINS).clip(1)  # 0 Hz has no logarithm, and lies below the band.
    exponent = (np.log(f / peaks_hz[:, None]) / widths[:, None]) ** 2 / 2
    spectra = np.exp(-np.minimum(exponent, _HIGHEST_EXPONENT)) * (f >= low_hz)
    return np.asarray(spectra / np.linalg.norm(spectra, axis=1, keepdims=True), np.float32)


def _bandwidths_hz(power: Array) -> Array:
    """Return the standard deviation of frequency, for (..., bins) shares of power."""
    f = np.arange(_BINS)
    return np.asarray(np.sqrt(np.sum(power * (f - (power @ f)[..., None]) ** 2, axis=-1)))


@cache
def _family(low_hz: float) -> _Family:
    lowest_peak, highest_peak = np.log([max(_PEAKS_HZ[0], low_hz), _PEAKS_HZ[1]])
    grids = [np.exp(np.arange(lowest_peak, highest_peak, _SPACING * width)) for width in _WIDTHS]
    peaks_hz = np.concatenate(grids)
    of_width = np.repeat(np.arange(len(_WIDTHS)), [len(grid) for grid in grids])
    widths = np.array(_WIDTHS)[of_width]
    kinds = of_width * _OCTAVES + np.log2(peaks_hz / _PEAKS_HZ[0]).astype(int)
    spectra = _shapes(peaks_hz, widths, low_hz)

    mean_hz = spectra**2 @ np.arange(_BINS)
    lowest = (mean_hz - _COARSE_BINS // 2).clip(0, _BINS - _COARSE_BINS).astype(int)
    bins = lowest[:, None] + np.arange(_COARSE_BINS)
    cut = np.take_along_axis(spectra, bins, axis=1)
    cut /= np.linalg.norm(cut, axis=1, keepdims=True)
    shares = 1 / np.bincount(kinds)[kinds]
    spare = -len(cut) % (LANES // 2)
    by_column = np.pad(cut, ((0, spare), (0, 0))).reshape(-1, LANES // 2, _COARSE_BINS)
    return _Family(
        *(peaks_hz, widths, kinds, shares, _bandwidths_hz(spectra**2)),
        lowest=np.pad(lowest, (0, spare)),
        spectra=np.ascontiguousarray(by_column.swapaxes(1, 2)),
    )


@lru_cache(maxsize=_KEPT_GRIDS)
def _finer_grid(low_hz: float, index: int) -> tuple[Array, Array]:
    """Return the spectra of bursts around one of the family, and the phases of small delays."""
    family = _family(low_hz)
    width = family.widths[index]
    peaks_hz, widths = np.meshgrid(
        family.peaks_hz[index] * np.exp(width * _FINER_PEAKS), width * _FINER_WIDTHS
    )
    peak_width_s = 1 / (2 * np.pi * family.bandwidths_hz[index])
    reach_s = max(_REACH_STEPS / _COARSE_BINS, _REACH_WIDTHS * peak_width_s)
    shifts = np.exp(2j * np.pi * reach_s * np.outer(_FINER_TIMES, np.arange(_BINS)))
    shapes = _shapes(peaks_hz.ravel(), widths.ravel(), low_hz)
    return shapes.astype(np.complex64), shifts.astype(np.complex64)

"""Simulated glitches: blips, tomtes, koi fish, sine-Gaussians and scattered light.

Each is drawn as it looks after whitening, which is how spectrograms show the real ones. The ranges
are choices that resemble those pictures, and are not fits. Blips, tomtes and koi fish are near a
log-normal spectrum of constant phase, but each is skewed and bent at random, so that a search
cannot gain by modelling that family exactly.
"""

import numpy as np
from scipy.signal.windows import tukey

RATE_HZ = 2048
LENGTH_S = 16
FREQUENCIES_HZ = np.fft.rfftfreq(LENGTH_S * RATE_HZ, 1 / RATE_HZ)
MEAN_INTERVAL_S = 25.0
SNR_RANGE = (6.0, 500.0)
_TIMES_S = np.arange(LENGTH_S * RATE_HZ) / RATE_HZ - LENGTH_S / 2


def log_uniform(rng, low, high, size=None):
    """Draw numbers whose logarithm is uniform."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def power_law(rng, index, low, high):
    """Draw a number between `low` and `high` with a density proportional to x^-index."""
    return rng.uniform(high ** (1 - index), low ** (1 - index)) ** (1 / (1 - index))


def _burst(rng, peak_hz, width, delay_s=0.0):
    """Return a spectrum that is Gaussian in x = ln(f / peak), with another width on each side."""
    x = np.log(np.maximum(FREQUENCIES_HZ, 1) / peak_hz)
    skew = log_uniform(rng, 0.75, 1.33)
    widths = np.where(x < 0, width * skew, width / skew)
    bend = rng.normal(0, 0.2)
    phase = rng.uniform(0, 2 * np.pi) + bend * (x / width) ** 2
    phase -= 2 * np.pi * FREQUENCIES_HZ * (LENGTH_S / 2 + delay_s)
    return np.exp(-((x / widths) ** 2) / 2 + 1j * phase)


def blip(rng):
    """A few cycles over a wide band."""
    return _burst(rng, peak_hz=log_uniform(rng, 60, 250), width=rng.uniform(0.35, 0.7))


def tomte(rng):
    """A lower and longer blip, which resembles the heaviest binaries."""
    return _burst(rng, peak_hz=log_uniform(rng, 30, 60), width=rng.uniform(0.25, 0.5))


def koi_fish(rng):
    """A wide blip, with a fin at lower frequencies on each side."""
    peak_hz = log_uniform(rng, 60, 150)
    spectrum = _burst(rng, peak_hz, width=rng.uniform(0.5, 0.9))
    for side in (-1, 1):
        fin = _burst(rng, peak_hz / 2, width=0.3, delay_s=side * rng.uniform(0.01, 0.05))
        spectrum += rng.uniform(0.2, 0.6) * fin
    return spectrum


def sine_gaussian(rng):
    """A ringing of one frequency f and quality Q, which decays in tau = Q / (sqrt(2) pi f)."""
    frequency_hz = log_uniform(rng, 30, 500)
    tau_s = log_uniform(rng, 3, 30) / (np.sqrt(2) * np.pi * frequency_hz)
    phase = 2 * np.pi * frequency_hz * _TIMES_S + rng.uniform(0, 2 * np.pi)
    return np.fft.rfft(np.exp(-((_TIMES_S / tau_s) ** 2)) * np.cos(phase))


def scattered_light(rng):
    """One to three arches of frequency, f(t) = top |sin(pi t / arch)|, from a swinging surface."""
    top_hz = rng.uniform(22, 50)
    arch_s = rng.uniform(1, 3)
    inside = np.abs(_TIMES_S) < rng.integers(1, 4) * arch_s / 2
    elapsed_s = _TIMES_S[inside] - _TIMES_S[inside][0]
    phase = 2 * top_hz * arch_s * np.cos(np.pi * elapsed_s / arch_s) + rng.uniform(0, 2 * np.pi)
    series = np.zeros_like(_TIMES_S)
    series[inside] = tukey(len(phase), 0.3) * np.sin(phase)
    return np.fft.rfft(series)


KINDS = (blip, tomte, koi_fish, sine_gaussian, scattered_light)


def glitch_strain(whitened, snr, asd):
    """Return `LENGTH_S` of strain with this whitened spectrum, and this optimal SNR.

    With h(f) = w(f) asd(f), the SNR is given by snr^2 = 4 sum |w|^2 df. Nothing is kept below
    14 Hz, where the steep noise would turn a faint tail into a huge strain.
    """
    whitened = whitened * np.sin(np.pi / 2 * np.clip((FREQUENCIES_HZ - 14) / 6, 0, 1)) ** 2
    whitened *= snr / np.sqrt(4 * np.sum(np.abs(whitened) ** 2) / LENGTH_S)
    return np.fft.irfft(whitened * asd) * RATE_HZ


def draw_glitches(rng, duration_s):
    """Yield the time, whitened spectrum and SNR of each glitch of a Poisson process."""
    time_s = rng.exponential(MEAN_INTERVAL_S)
    while time_s < duration_s:
        kind = KINDS[rng.integers(len(KINDS))]
        yield time_s, kind(rng), power_law(rng, 2, *SNR_RANGE)
        time_s += rng.exponential(MEAN_INTERVAL_S)

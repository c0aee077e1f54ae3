"""Real glitches of O3, as whitened spectra that `glitches.glitch_strain` adds to any noise.

There are two sources in the test data's real/ folder, and each is split into two parts. The glitch
model is fitted to the part "fit". Every measurement uses the part "held-out".

- 60 recordings of blips, tomtes, light modulation, scattered light and whistles, from the package
  deepextractor. Those of O3a are fitted, and O3b's held out. Each is lifted out of its noise.
- 3,874 fits to blips, tomtes and koi fish by Bondarescu et al. 2023 (arXiv:2309.06594). They have
  the glitches' frequencies, widths and SNRs, but are smoother. Even rows are fitted.

The labels are those of Gravity Spy's classifier. Nothing here uses stream-rp.
"""

import csv
import functools
from dataclasses import dataclass

import h5py
import numpy as np
from scipy import fft, ndimage, signal

from common import DATA
from glitches import FREQUENCIES_HZ, LENGTH_S, RATE_HZ, power_law

PARTS = ("fit", "held-out")
FAINTEST_SNR = 6.0
_RUNS = {"fit": b"O3a", "held-out": b"O3b"}
_REACH = 3 * RATE_HZ // 2
"""A recording's glitch is sought within so many samples of its middle."""
_WAVELET_LENGTHS = 2 ** np.arange(4, 12)
_WAVELET_SNR = 5.5
"""Gaussian noise gives one of the 10^5 wavelets this SNR in one recording of 40."""
_BAND_HZ = (18, 950)


@dataclass(frozen=True)
class Glitch:
    """One glitch, in the middle of `LENGTH_S`."""

    label: str
    whitened: np.ndarray
    """Its spectrum at `FREQUENCIES_HZ`, on any scale."""
    snr: float


def raw_recordings(part):
    """Return each recording's label and its 8 s of whitened strain, with noise of variance 1."""
    with h5py.File(DATA / "real" / "glitches.hdf5") as file:
        rows = file["run"][()] == _RUNS[part]
        labels, series = file["label"][()][rows], file["whitened"][()][rows].astype(float)
    return [(label.decode(), _flattened(own)) for label, own in zip(labels, series, strict=True)]


def _flattened(series):
    """Whiten a recording again by its outer 5 s, since it still has lines and slopes."""
    outer = np.stack([series[: 5 * RATE_HZ // 2], series[-5 * RATE_HZ // 2 :]])
    f, power = signal.welch(outer, RATE_HZ, "blackman", RATE_HZ // 2)
    power = power.mean(axis=0) * RATE_HZ / 2
    floor = ndimage.median_filter(power, 41, mode="reflect")
    lines = ndimage.maximum_filter(np.where(power > 2.5 * floor, 10 * power, 0), 3)
    psd = np.interp(fft.rfftfreq(len(series), 1 / RATE_HZ), f, np.maximum(floor, lines))
    return fft.irfft(fft.rfft(series) / np.sqrt(psd))


def _loudest_wavelet(series, length):
    """Return the SNR, first sample and (length, 2) phases of the best wavelet of one length."""
    window = np.exp(-(((np.arange(length) - length / 2) / (length / 6)) ** 2) / 2)
    first = len(series) // 2 - _REACH - length // 2
    frames = np.lib.stride_tricks.sliding_window_view(series, length)
    frames = frames[first : first + 2 * _REACH : length // 4]
    snrs = np.abs(fft.rfft(frames * window, 2 * length)) * np.sqrt(2 / np.sum(window**2))
    f = fft.rfftfreq(2 * length, 1 / RATE_HZ)
    # A wavelet with less than a cycle has no two phases.
    snrs[:, (f < max(_BAND_HZ[0], RATE_HZ / length)) | (f > _BAND_HZ[1])] = 0
    frame, k = np.unravel_index(np.argmax(snrs), snrs.shape)
    phase = np.pi * k * np.arange(length) / length
    basis = window[:, None] * np.column_stack([np.cos(phase), np.sin(phase)])
    return snrs[frame, k], first + frame * (length // 4), basis


def _lifted(series):
    """Return the glitch in a recording, by matching pursuit with Gaussian wavelets."""
    rest = series.copy()
    while True:
        best = (_loudest_wavelet(rest, length) for length in _WAVELET_LENGTHS)
        snr, first, basis = max(best, key=lambda own: own[0])
        if snr < _WAVELET_SNR:
            return series - rest
        part = rest[first : first + len(basis)]
        part -= basis @ np.linalg.lstsq(basis, part)[0]


@functools.cache
def recordings(part):
    """Return the recorded glitches. Those with too little below 950 Hz are left out."""
    found = []
    for label, series in raw_recordings(part):
        glitch = _lifted(series)
        if (snr := float(np.linalg.norm(glitch))) >= FAINTEST_SNR:
            padded = np.pad(glitch, (LENGTH_S * RATE_HZ - len(glitch)) // 2)
            found.append(Glitch(label, fft.rfft(padded), snr))
    return found


@functools.cache
def fits(part):
    """Return the rows of the table of fits."""
    with (DATA / "real" / "glitch_fits.csv").open() as file:
        return list(csv.DictReader(file))[PARTS.index(part) :: 2]


@functools.cache
def _whitening():
    """Return 1 / ASD of L1 in O3, which stands for the noise in which the fits were made."""
    f, asd = np.loadtxt(DATA / "psd" / "L1_O3_asd.txt", unpack=True)
    return np.interp(FREQUENCIES_HZ, f, 1 / asd, left=0)


def fitted_glitch(row):
    """Return the glitch of one row: h(f) = exp(i phase - gbw ln(f / f0)^2 / 2), whitened."""
    f0, gbw, phase, snr = (float(row[name]) for name in ("f0", "gbw", "phase", "snr"))
    exponent = 1j * phase - gbw * np.log(np.maximum(FREQUENCIES_HZ, 1) / f0) ** 2 / 2
    centred = np.exp(exponent - 1j * np.pi * FREQUENCIES_HZ * LENGTH_S)
    return Glitch(row["ml_label"], centred * _whitening(), max(snr, FAINTEST_SNR))


def draw_glitch(rng, part="held-out"):
    """Draw a recording or a fit, with equal chances.

    Catalogues of glitches lack the faint ones, which mimic signals best. So only half of the draws
    keep their SNR. The others get a lower one, with the density SNR^-2 from `FAINTEST_SNR` up.
    """
    if rng.random() < 0.5:
        own = recordings(part)[rng.integers(len(recordings(part)))]
    else:
        own = fitted_glitch(fits(part)[rng.integers(len(fits(part)))])
    fainter = power_law(rng, 2, FAINTEST_SNR, own.snr + 1e-9)
    return Glitch(own.label, own.whitened, own.snr if rng.random() < 0.5 else fainter)


def draw_glitches(rng, duration_s, interval_s, part="held-out"):
    """Yield the time, whitened spectrum and SNR of each glitch of a Poisson process."""
    time_s = rng.exponential(interval_s)
    while time_s < duration_s:
        glitch = draw_glitch(rng, part)
        yield time_s, glitch.whitened, glitch.snr
        time_s += rng.exponential(interval_s)

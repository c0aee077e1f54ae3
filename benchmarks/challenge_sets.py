"""The noise and the signals of MLGWSC-1 (Schaefer et al., arXiv:2209.11146), made anew.

The recipe is that of the challenge's repository, gwastro/ml-mock-data-challenge-1. Nothing here
uses stream-rp. Indices: k binaries, e directions, d detectors, p polarizations, f frequencies.
"""

import functools
import os
from dataclasses import dataclass

import h5py
import lal
import lalsimulation
import numpy as np
from scipy import fft, special, stats

import glitches
import real_glitches
from common import DATA
from glitches import RATE_HZ
from scenes import LIGO, add_series, chirp_mass

MONTH_S = 30 * 86400
F_LOWER_HZ = 20
CHIRP_DISTANCES_MPC = (130, 350)
REFERENCE_CHIRP_MASS = chirp_mass(1.4, 1.4)
HEAVIEST = 50
GLITCH_INTERVAL_S = 60
SPECTRA = 20
SEGMENT_S = 4800
"""One segment for each of the spectra gives a day of noise between the signals."""
PADDING_S = 30
"""No signal merges this near to the end of a segment."""
SPACING_S = (24, 30)
_NOISE_FROM_HZ = 15

BAND_EDGES_HZ = np.r_[F_LOWER_HZ:100:2, 100:196:4, 196:605:8]
BANDS_HZ = (BAND_EDGES_HZ[1:] + BAND_EDGES_HZ[:-1]) / 2
"""One frequency for each band gives the overlap of two waveforms that are within 60 ms."""
_DIRECTIONS = 2**15
_FAIR_DRAWS = 2**18
SNR_EDGES = np.geomspace(3.5, 200, 400)
"""Fainter signals are not drawn. They have under 0.2% of the volume that is found."""
_DECIDING_SNR = 7.4
"""About half of the signals with this optimal SNR are found. It only guides the draws."""
_LEAST_DOUBT = 0.1
"""Loud signals are drawn as if one in a hundred were missed, as a glitch could make it."""


@dataclass(frozen=True)
class DataSet:
    """What differs between the challenge's sets of data."""

    number: int
    lightest: float
    max_spin: float
    modes: tuple[tuple[int, int], ...]
    binaries: int
    """So many stand for the population."""


SET_1 = DataSet(1, lightest=10, max_spin=0, modes=((2, 2),), binaries=2**12)
SET_3 = DataSet(
    3, lightest=7, max_spin=0.99, modes=((2, 2), (2, 1), (3, 3), (3, 2), (4, 4)), binaries=2**14
)


def generator(*purpose):
    """Return random numbers that no other purpose shares."""
    return np.random.default_rng(list(repr(purpose).encode()))


def save(path, **arrays):
    """Write arrays whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.unfinished")
    with unfinished.open("wb") as file:
        np.savez_compressed(file, **arrays)
    unfinished.rename(path)


@functools.cache
def scoring_factor(data_set):
    """Return the distance that the challenge's `evaluate.py` gives, over that of very many signals.

    It takes D_max and M_max from the signals of one month. None of them is both the heaviest and at
    the far limit, so all its distances are about 1% short. This is the mean over 32 months.
    """
    rng = generator("scoring")
    size = 32, round(MONTH_S / np.mean(SPACING_S))
    stretch = chirp_mass(*rng.uniform(data_set.lightest, HEAVIEST, (2, *size))) ** (5 / 6)
    near, far = CHIRP_DISTANCES_MPC
    distances = np.cbrt(rng.uniform(near**3, far**3, size)) * stretch
    return np.mean(distances.max(axis=1) / (far * stretch.max(axis=1)))


@functools.cache
def _spectrum(data_set, detector, number):
    if data_set == SET_1:
        f = np.arange(_NOISE_FROM_HZ, RATE_HZ / 2 + 1, 1 / 8)
        return f, np.array([lalsimulation.SimNoisePSDaLIGOZeroDetHighPower(own) for own in f])
    with h5py.File(DATA / "mlgwsc1" / detector / f"psd-{number}.hdf") as file:
        values = file["data"][()]
        return np.arange(len(values)) * file["data"].attrs["delta_f"], values


def psd(data_set, detector, segment, frequencies_hz):
    """Return a detector's PSD in one segment. Any 20 segments in a row have each of set 3's."""
    number = generator("spectra", detector).permutation(SPECTRA)[segment % SPECTRA]
    values = np.interp(frequencies_hz, *_spectrum(data_set, detector, number))
    return np.where(frequencies_hz >= _NOISE_FROM_HZ, values, 0)


def band_weights(data_set, segment):
    """Return the (d, f) integrals of 4 / PSD over the bands, so that sigma^2 = weights @ |h|^2."""
    step_hz = 1 / 8
    f = np.arange(BAND_EDGES_HZ[0], BAND_EDGES_HZ[-1], step_hz) + step_hz / 2
    weights = [4 * step_hz / psd(data_set, name, segment, f) for name in LIGO]
    return np.add.reduceat(weights, np.searchsorted(f, BAND_EDGES_HZ[:-1]), axis=1)


@functools.cache
def directions():
    """Return the (e, d, p) antenna patterns and the (e, d) delays of isotropic sources."""
    uniform = stats.qmc.Sobol(3, seed=0).random(_DIRECTIONS)
    longitudes, polarizations = 2 * np.pi * uniform[:, :2].T
    latitudes = np.arcsin(2 * uniform[:, 2] - 1)
    angles = np.column_stack([longitudes, latitudes, polarizations]).tolist()
    sites = [lal.cached_detector_by_prefix[name] for name in LIGO]
    tensors = [site.response for site in sites]
    patterns = [[lal.ComputeDetAMResponse(tensor, *own, 0) for tensor in tensors] for own in angles]
    around = np.cos(latitudes) * np.exp(1j * longitudes)
    towards = np.column_stack([around.real, around.imag, np.sin(latitudes)])
    return np.array(patterns), -towards @ np.transpose([site.location for site in sites]) / lal.C_SI


@dataclass(frozen=True)
class Signals:
    """Signals, each of which stands for a volume in the challenge's measure."""

    rows: np.ndarray
    directions: np.ndarray
    distances_mpc: np.ndarray
    snrs: np.ndarray
    """Optimal, in both detectors together."""
    volumes_mpc3: np.ndarray


class Binaries:
    """A quasi-random list that stands for a set's masses, spins, inclinations and phases.

    Masses are uniform, and spins isotropic and uniform in size. The list has more light binaries
    than that, since they differ more from each other, and weights undo it.

    The challenge draws chirp distances D (M_ref / M)^(5/6) that are uniform in volume between two
    limits, and takes a found signal of chirp mass M for the volume

        4 pi / 3 D_max^3 (M / M_max)^(5/2) / N.

    Among very many signals, D_max is the far limit at M_max. So that is the sphere within its own
    far limit. `scoring_factor` corrects for the number that a month has.
    """

    def __init__(self, data_set, kept=None):
        """`kept` is a file for `in_bands`, which is slow to make."""
        self.data_set = data_set
        self._kept = kept
        uniform = stats.qmc.Sobol(10, seed=data_set.number).random(data_set.binaries).T
        low, high = np.sqrt([data_set.lightest, HEAVIEST])
        self.masses = np.sort((low + (high - low) * uniform[:2].T) ** 2)[:, ::-1]
        self.inclinations = np.arccos(2 * uniform[2] - 1)
        sizes, cosines, azimuths = data_set.max_spin * uniform[3:5], uniform[5:7], uniform[7:9]
        cosines = 2 * cosines - 1
        across = sizes * np.sqrt(1 - cosines**2) * np.exp(2j * np.pi * azimuths)
        self.spins = np.stack([across.real, across.imag, sizes * cosines]).T
        """(k, bodies, axes) at `F_LOWER_HZ`."""
        self.phases = 2 * np.pi * uniform[9]

        stretch = (chirp_mass(*self.masses.T) / REFERENCE_CHIRP_MASS) ** (5 / 6)
        self.limits_mpc = np.outer(stretch, CHIRP_DISTANCES_MPC)
        """(k, 2) the nearest and the farthest distance."""
        shares = np.sqrt(self.masses.prod(axis=1))
        self.volumes_mpc3 = shares / shares.sum() * 4 * np.pi / 3 * self.limits_mpc[:, 1] ** 3
        """(k,) what each adds to the sensitive volume, if all its signals are found."""

    def _lal_binary(self, row):
        """Return the masses and spins, and the modes, as LAL takes them."""
        modes = lalsimulation.SimInspiralCreateModeArray()
        for mode in self.data_set.modes:
            lalsimulation.SimInspiralModeArrayActivateMode(modes, *mode)
        options = lal.CreateDict()
        lalsimulation.SimInspiralWaveformParamsInsertModeArray(options, modes)
        return (*self.masses[row] * lal.MSUN_SI, *self.spins[row].ravel()), options

    @functools.cached_property
    def in_bands(self):
        """The (k, p, f) waveforms at 1 Mpc, at `BANDS_HZ`."""
        if self._kept and self._kept.exists():
            return np.load(self._kept)["waveforms"]
        f = lal.CreateREAL8Vector(len(BANDS_HZ))
        f.data = BANDS_HZ
        waveforms = np.empty((len(self.masses), 2, len(BANDS_HZ)), complex)
        for row, own in enumerate(waveforms):
            binary, options = self._lal_binary(row)
            both = lalsimulation.SimInspiralChooseFDWaveformSequence(
                *(self.phases[row], *binary, F_LOWER_HZ, 1e6 * lal.PC_SI, self.inclinations[row]),
                *(options, lalsimulation.IMRPhenomXPHM, f),
            )
            own[:] = [series.data.data for series in both]
        if self._kept:
            save(self._kept, waveforms=waveforms)
        return waveforms

    def whole(self, row, length_s):
        """Return the frequencies and the (p, f) waveform at 1 Mpc, which merges at time 0.

        It fades in over the 3 Hz below `F_LOWER_HZ`, and out from 900 to 1000 Hz.
        """
        binary, options = self._lal_binary(row)
        start_hz = F_LOWER_HZ - 3
        both = lalsimulation.SimInspiralChooseFDWaveform(
            *(*binary, 1e6 * lal.PC_SI, self.inclinations[row], self.phases[row], 0, 0, 0),
            *(1 / length_s, start_hz, RATE_HZ / 2, F_LOWER_HZ),
            *(options, lalsimulation.IMRPhenomXPHM),
        )
        f = fft.rfftfreq(length_s * RATE_HZ, 1 / RATE_HZ)
        ramp = np.minimum((f - start_hz) / 3, (1000 - f) / 100).clip(0, 1)
        waveform = np.array([own.data.data[: len(f)] for own in both])
        return f, waveform * np.sin(np.pi / 2 * ramp) ** 2

    @functools.cached_property
    def _products(self):
        return np.real(self.in_bands[:, :, None] * self.in_bands[:, None].conj())

    def overlaps(self, segment):
        """Return the (k, d, p, p) inner products of the polarizations at 1 Mpc."""
        weights = band_weights(self.data_set, segment)
        return np.moveaxis(np.tensordot(weights, self._products, (1, 3)), 0, 1)

    def fair_draws(self, segment, rng):
        """Return signals as the challenge draws them, with their SNRs in one segment."""
        rows = np.arange(_FAIR_DRAWS) % len(self.masses)
        towards = rng.integers(_DIRECTIONS, size=_FAIR_DRAWS)
        patterns = directions()[0][towards]
        sigmasq = np.einsum("ndp,ndpq,ndq->n", patterns, self.overlaps(segment)[rows], patterns)
        distances_mpc = np.cbrt(rng.uniform(*self.limits_mpc[rows].T ** 3))
        volumes_mpc3 = self.volumes_mpc3[rows] * len(self.masses) / _FAIR_DRAWS
        return Signals(rows, towards, distances_mpc, np.sqrt(sigmasq) / distances_mpc, volumes_mpc3)

    @functools.cached_property
    def volume_by_snr(self):
        """The volume between the `SNR_EDGES`, in the mean over all segments."""
        draws = (self.fair_draws(n, generator("volume", n)) for n in range(SPECTRA))
        parts = [np.histogram(own.snrs, SNR_EDGES, weights=own.volumes_mpc3)[0] for own in draws]
        return np.mean(parts, axis=0)

    def deciding_draws(self, segment, count, rng):
        """Return signals that are mostly near the threshold, with the volumes that undo that.

        If the share e of some signals is found, an estimate is best with draws in proportion to
        their volume times sqrt(e (1 - e)).
        """
        fair = self.fair_draws(segment, rng)
        found = special.ndtr(fair.snrs - _DECIDING_SNR)
        doubt = np.maximum(np.sqrt(found * (1 - found)), _LEAST_DOUBT * found)
        chances = fair.volumes_mpc3 * doubt * (fair.snrs > SNR_EDGES[0])
        chances /= chances.sum()
        picks = rng.choice(len(chances), count, p=chances)
        columns = (fair.rows, fair.directions, fair.distances_mpc, fair.snrs)
        volumes_mpc3 = fair.volumes_mpc3[picks] / chances[picks] / count
        return Signals(*(column[picks] for column in columns), volumes_mpc3)


class Segment:
    """`SEGMENT_S` of both detectors with one pair of spectra. Its number decides all of it."""

    def __init__(self, binaries, number, duration_s=SEGMENT_S):
        self.binaries = binaries
        self.number = number
        self.duration_s = duration_s
        rng = self.rng("signals")
        times_s = PADDING_S + np.cumsum(rng.uniform(*SPACING_S, duration_s // SPACING_S[0]))
        self.times_s = times_s[times_s < duration_s - PADDING_S]
        """When the signals merge at the Earth's centre."""
        self.signals = binaries.deciding_draws(number, len(self.times_s), rng)

    def rng(self, purpose):
        """Return random numbers that no other segment or purpose shares."""
        return generator(self.binaries.data_set.number, self.number, purpose)

    def _asds(self, frequencies_hz):
        data_set = self.binaries.data_set
        return np.sqrt([psd(data_set, name, self.number, frequencies_hz) for name in LIGO])

    def _white_noise(self):
        return self.rng("noise").standard_normal((len(LIGO), self.duration_s * RATE_HZ))

    def _spectra(self):
        """Yield each signal's first sample, its frequencies and its (d, f) spectra from there."""
        patterns, delays_s = directions()
        signals = self.signals
        columns = (signals.rows, signals.directions, signals.distances_mpc, self.times_s)
        for row, towards, distance_mpc, time_s in zip(*columns, strict=True):
            # From 17 Hz, a chirp mass of 11 lasts for 6 s.
            length_s = 8 if chirp_mass(*self.binaries.masses[row]) > 11 else 32
            f, waveform = self.binaries.whole(row, length_s)
            first = round((time_s + 1 - length_s) * RATE_HZ)
            arrivals_s = time_s + delays_s[towards] - first / RATE_HZ
            shifts = np.exp(-2j * np.pi * np.outer(arrivals_s, f))
            yield first, f, patterns[towards] @ waveform * shifts / distance_mpc

    def noise(self):
        """Return the (d, t) Gaussian noise. White noise of variance 1 has the PSD 2 / rate."""
        spectra = fft.rfft(self._white_noise())
        spectra *= self._asds(np.arange(spectra.shape[1]) / self.duration_s) * np.sqrt(RATE_HZ / 2)
        return fft.irfft(spectra, overwrite_x=True)

    def add_signals(self, strains):
        """Add the signals to the (d, t) strain."""
        for first, _, spectra in self._spectra():
            for strain, series in zip(strains, fft.irfft(spectra) * RATE_HZ, strict=True):
                add_series(strain, first, series)

    def add_glitches(self, strains):
        """Add real glitches that the glitch model was not fitted to."""
        asds = self._asds(glitches.FREQUENCIES_HZ)
        for name, strain, asd in zip(LIGO, strains, asds, strict=True):
            rng = self.rng(f"glitches {name}")
            drawn = real_glitches.draw_glitches(rng, self.duration_s, GLITCH_INTERVAL_S, "held-out")
            for time_s, whitened, snr in drawn:
                series = glitches.glitch_strain(whitened, snr, asd)
                add_series(strain, round(time_s * RATE_HZ) - len(series) // 2, series)

    def noise_along_signals(self):
        """Yield for each signal the (d, f) SNR that the noise has with each band of its waveform.

        Each real and imaginary part is independent, with the variance 1. They are all of the noise
        that a waveform near the signal's can see.
        """
        white = self._white_noise()
        for first, f, spectra in self._spectra():
            edges = np.searchsorted(f, BAND_EDGES_HZ)
            band = slice(edges[0], edges[-1])
            size = 2 * (len(f) - 1)
            noise = fft.rfft(white[:, first : first + size])[:, band] / np.sqrt(size / 2)
            whitened = spectra[:, band] / self._asds(f[band])
            parts = noise * whitened.conj(), np.abs(whitened) ** 2
            along, power = np.add.reduceat(parts, edges[:-1] - edges[0], axis=2)
            # A waveform that has ended gives no direction. Any one will do.
            ended = power.real == 0
            yield np.where(ended, noise[:, edges[:-1] - edges[0]], along / np.sqrt(power + ended))

"""The strain of a simulated observing run: drifting noise, gaps, real glitches and mergers.

Everything random is seeded by the block of time that it lies in. So any stretch can be made alone,
and is the same whichever piece of the run asks for it.
"""

import functools
from dataclasses import dataclass, replace

import h5py
import numpy as np
from scipy import fft

import glitches
import real_glitches
from glitches import RATE_HZ
from scenes import RANGES, o3_asd
from stream_rp.bank.cosmology import redshift
from stream_rp.bank.population import DEFAULT_POPULATION
from stream_rp.io.atomic import atomic_path
from stream_rp.noise.psd import Psd
from stream_rp.settings import NEUTRON_STAR_BELOW_MSUN
from stream_rp.simulation.mergers import draw_mergers

BLOCK_S = 4096
START_GPS = 308_180 * BLOCK_S
"""This lies in January 2020, on a boundary of the search's chunks."""
FILE_S = 1024
FAINTEST_SNR = 3.0
"""Fainter mergers are left out. Noise lifts those of SNR 4 to the lowest tenths of p_astro."""
_NOISE_S = 32
_LONGEST_SIGNAL_S = 512
# The rest are choices. Locks are shorter than real ones, so that an hour has gaps too.
_MEAN_LOCK_S, _MEAN_GAP_S = 3000, 400
_GLITCH_INTERVAL_S = 60
_DRIFT_PERIODS_S = (4 * 3600, 12 * 3600)
_WHOLE_DRIFT, _LOW_DRIFT = 0.1, 0.25
"""In ln ASD: the swing of the whole curve, and the further one below about 60 Hz."""
_NEUTRON_STAR_BOOST = 10
"""On the rates of binaries with a neutron star, which are otherwise 6% of the mergers."""


@dataclass(frozen=True)
class Run:
    """All that decides the strain. Times count in whole seconds from `START_GPS`."""

    detectors: tuple[str, ...]
    has_neutron_stars: bool
    rate_factor: float
    """The rate of mergers, over that of the `population`."""
    seed: int

    @property
    def population(self):
        """The search's. Without neutron stars it is the default, whose black holes are drawn."""
        if not self.has_neutron_stars:
            return DEFAULT_POPULATION
        sources = [
            replace(own, rate=own.rate * _NEUTRON_STAR_BOOST) if _has_star(own) else own
            for own in DEFAULT_POPULATION.sources
        ]
        return replace(DEFAULT_POPULATION, sources=tuple(sources))

    def rng(self, purpose):
        """Return a generator that no other purpose shares."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def locks(self, detector, end_s):
        """Return the start and end of each time with data, up to `end_s`."""
        rng = self.rng(f"locks {detector}")
        locks, start_s = [], 0
        while start_s < end_s:
            lock_s, gap_s = 1 + rng.exponential([_MEAN_LOCK_S, _MEAN_GAP_S]).astype(int)
            locks.append((int(start_s), int(min(start_s + lock_s, end_s))))
            start_s += lock_s + gap_s
        return locks

    def asd(self, detector, time_s, length_s):
        """Return a detector's ASD at steps of 1 / `length_s`. It starts as the curve of O3."""
        rng = self.rng(f"drift {detector}")
        periods_s = rng.uniform(*_DRIFT_PERIODS_S, 2) * rng.choice([-1, 1], 2)
        return _drifted(detector, *np.sin(2 * np.pi * time_s / periods_s), length_s)

    def mergers(self, start_s, end_s):
        """Return those that pass the Earth's centre between two times."""
        drawn = (own for block in _blocks(start_s, end_s) for own in _mergers_of(self, block))
        return [own for own in drawn if start_s <= own.time < end_s]

    def write_strain(self, folder, start_s, end_s):
        """Write the files of a stretch, but for those that are there. Gaps are NaN, as at GWOSC."""
        for first_s in range(start_s, end_s, FILE_S):
            length_s = min(FILE_S, end_s - first_s)
            gps = START_GPS + first_s
            path = folder / f"SIM-{gps}-{length_s}.h5"
            if path.exists():
                continue
            with atomic_path(path) as partial, h5py.File(partial, "w") as file:
                for name, strain in self.strain(first_s, first_s + length_s).items():
                    channel = f"{name}:SIMULATED"
                    dataset = file.create_dataset(channel, data=strain)
                    dataset.attrs.update(x0=gps, dx=1 / RATE_HZ, name=channel)

    def strain(self, start_s, end_s):
        """Return each detector's strain between two times."""
        strains = {name: self._noise(name, start_s, end_s) for name in self.detectors}
        for merger in self.mergers(start_s - 4, end_s + _LONGEST_SIGNAL_S):
            if merger.time - merger.lead_s < end_s:
                seen = merger.project(START_GPS, dict.fromkeys(self.detectors), RATE_HZ)
                for name, own in seen.items():
                    _add(strains[name], own.first - (START_GPS + start_s) * RATE_HZ, own.strain)
        for name, strain in strains.items():
            is_on = np.zeros(end_s, bool)
            for lock in self.locks(name, end_s):
                is_on[slice(*lock)] = True
            strain[~np.repeat(is_on[start_s:], RATE_HZ)] = np.nan
        return strains

    def _noise(self, detector, start_s, end_s):
        """Return Gaussian noise and glitches.

        Independent parts, each with the ASD of its time, overlap by half under sine windows, whose
        squares add up to 1. White noise of unit variance has the one-sided PSD 2 / rate.
        """
        strain = np.zeros((end_s - start_s) * RATE_HZ)
        size, step_s = _NOISE_S * RATE_HZ, _NOISE_S // 2
        window = np.sin(np.pi * (np.arange(size) + 0.5) / size) * np.sqrt(RATE_HZ / 2)
        for middle_s in range(start_s - start_s % step_s, end_s + step_s, step_s):
            white = self.rng(f"noise {detector} {middle_s}").standard_normal(size)
            coloured = fft.irfft(fft.rfft(white) * self.asd(detector, middle_s, _NOISE_S))
            _add(strain, (middle_s - step_s - start_s) * RATE_HZ, window * coloured)

        reach_s = glitches.LENGTH_S // 2
        for block in _blocks(start_s - reach_s, end_s + reach_s):
            rng = self.rng(f"glitches {detector} {block}")
            drawn = real_glitches.draw_glitches(rng, BLOCK_S, _GLITCH_INTERVAL_S, "held-out")
            for within_s, whitened, snr in drawn:
                time_s = block * BLOCK_S + within_s
                if start_s - reach_s < time_s < end_s + reach_s:
                    asd = self.asd(detector, time_s, glitches.LENGTH_S)
                    first = round(time_s * RATE_HZ) - (start_s + reach_s) * RATE_HZ
                    _add(strain, first, glitches.glitch_strain(whitened, snr, asd))
        return strain


def kind_of(merger):
    """Return BBH, NSBH or BNS, by the masses in the source frame."""
    masses = np.array([merger.mass1, merger.mass2]) / (1 + redshift(np.array(merger.distance)))
    return ("BBH", "NSBH", "BNS")[np.count_nonzero(masses < NEUTRON_STAR_BELOW_MSUN)]


def _has_star(sources):
    return sources.mass2[0] < NEUTRON_STAR_BELOW_MSUN


def _blocks(start_s, end_s):
    return range(max(0, start_s // BLOCK_S), -(-end_s // BLOCK_S))


def _drifted(detector, whole, low, length_s):
    """Return an ASD whose two swings stand at `whole` and `low`, each between -1 and 1."""
    asd = o3_asd(length_s) / RANGES[detector]
    below_60_hz = 1 / (1 + (np.arange(len(asd)) / length_s / 60) ** 4)
    return asd * np.exp(_WHOLE_DRIFT * whole + _LOW_DRIFT * low * below_60_hz)


@functools.lru_cache(maxsize=4)
def _mergers_of(run, block):
    """Return one block's mergers. `FAINTEST_SNR` holds for the noise in the block's middle."""
    if run.rate_factor == 0:
        return []
    kinds = [own for own in run.population.sources if run.has_neutron_stars or not _has_star(own)]
    asds = {name: run.asd(name, (block + 0.5) * BLOCK_S, 8) for name in run.detectors}
    drawn = draw_mergers(
        replace(run.population, sources=tuple(kinds)),
        {name: Psd.from_samples(np.arange(len(asd)) / 8, asd**2) for name, asd in asds.items()},
        START_GPS + block * BLOCK_S,
        BLOCK_S,
        seed=int(run.rng(f"mergers {block}").integers(2**32)),
        lowest_snr=FAINTEST_SNR,
        rate_factor=run.rate_factor,
    )
    return [replace(own, time=own.time + block * BLOCK_S) for own in drawn]


def _add(strain, first, series):
    """Add `series` from sample `first` on, as far as it lies within the strain."""
    start, end = max(first, 0), min(first + len(series), len(strain))
    if start < end:
        strain[start:end] += series[start - first : end - first]

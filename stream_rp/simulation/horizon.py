"""Which mergers are hopeless: too faint for a network of detectors, even at its quietest.

A signal's optimal SNR in a detector with the antenna patterns F+ and Fx and the PSD S is

    rho^2 = 4 integral(|F+ h+ + Fx hx|^2 / S df).

That takes a waveform. Nearly all mergers of a population are far too faint, so a table of upper
bounds dismisses those first.
"""

from collections.abc import Mapping

import lal
import lalsimulation
import numpy as np
from scipy.interpolate import RegularGridInterpolator

from stream_rp.bank.cosmology import luminosity_distance_mpc
from stream_rp.bank.population import Population, Sources
from stream_rp.bank.waveforms import lal_debug_level
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ
from stream_rp.errors import InputError
from stream_rp.noise.psd import DELTA_F_HZ, FREQUENCIES_HZ, Psd

APPROXIMANT = "IMRPhenomXPHM"
"""It has precession and higher modes, and holds for any masses. The LVK injected it in O4."""
Columns = dict[str, Array]
"""Some mergers' parameters, by name."""

_SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
_BANDS = 96
"""The integral is a sum over so many bands, even in log frequency, each 4% wide."""
_LAST_MF = 0.3
"""The model ends at this frequency, in units of c^3 / G M."""
_HIGHEST_MASS_RATIO = 1000
"""LAL refuses the model beyond it."""
_MASS_STEP = 0.25
_RATIO_STEP = 0.8
"""The table's steps in ln(total mass) and in ln(m1 / m2)."""
_ALIGNED_SPINS = (-1.0, 0.0, 0.6, 1.0)
_INCLINATIONS = (0.0, 1.0)
"""The dominant mode is loudest face on, and the others near one radian."""
_MARGIN = 1.15
"""On the table, for its steps, for unequal spins and for precession. tests/simulation checks it."""
_REDSHIFTS = np.geomspace(1e-4, 30, 256)
"""Those at which the end of a network's reach is sought."""


class Horizon:
    """The optimal SNRs of a population's mergers, from `f_lower_hz` up, in detectors with `psds`.

    Directions are fixed to the Earth: `longitude` is the right ascension less the sidereal time.
    """

    def __init__(self, population: Population, psds: Mapping[str, Psd], f_lower_hz: float) -> None:
        self.f_lower_hz = f_lower_hz
        edges_hz = np.geomspace(f_lower_hz, RATE_HZ / 2, _BANDS + 1)
        self._frequencies = lal.CreateREAL8Vector(_BANDS)
        self._frequencies.data = np.sqrt(edges_hz[1:] * edges_hz[:-1])
        self._weights = np.array([_band_weights(psd, edges_hz) for psd in psds.values()])
        """(detectors, bands) the integrals of 4 / S df."""
        self._responses = np.array([lal.cached_detector_by_prefix[name].response for name in psds])
        self._table = self._tabulate(population)

    def highest_redshift(self, sources: Sources, snr: float) -> float:
        """Return a redshift beyond which no merger of one kind has this network SNR."""
        mass1, mass2 = np.meshgrid(
            *(np.geomspace(*own, 16) for own in (sources.mass1, sources.mass2))
        )
        mass2 = mass2.clip(mass1 / sources.max_mass_ratio, mass1)
        total, ratio = (mass1 + mass2).ravel(), (mass1 / mass2).ravel()
        spin = np.array(max(sources.max_spin1, sources.max_spin2))
        z = _REDSHIFTS[:, None]
        overhead = np.linalg.norm(self._overhead_snrs(total * (1 + z), ratio, spin), axis=-1)
        is_heard = (overhead / luminosity_distance_mpc(z) >= snr).any(axis=1)
        last = np.flatnonzero(is_heard).max(initial=0)
        return float(_REDSHIFTS[min(last + 1, len(_REDSHIFTS) - 1)])

    def bounds(self, mergers: Columns) -> Array:
        """Return an upper bound on each merger's network SNR."""
        mass1, mass2 = mergers["mass1"], mergers["mass2"]
        spin1, spin2 = (_as_aligned(mergers, body) for body in ("spin1", "spin2"))
        # The heavier body's spin counts for more than its share of the mass.
        spin = np.maximum(spin1, (mass1 * spin1 + mass2 * spin2) / (mass1 + mass2))
        overhead = self._overhead_snrs(mass1 + mass2, mass1 / mass2, spin)
        patterns = np.abs(self._patterns(mergers))
        return np.asarray(np.linalg.norm(overhead * patterns, axis=1) / mergers["distance"])

    def snrs(self, mergers: Columns) -> Array:
        """Return each merger's network SNR."""
        names = ("mass1", "mass2", *_SPINS, "inclination", "coa_phase")
        binaries = np.column_stack([mergers[name] for name in names]).tolist()
        squares = np.zeros(len(binaries))
        for row, patterns in enumerate(self._patterns(mergers)):
            plus, cross = self._waveform(*binaries[row])
            strain = np.outer(patterns.real, plus) + np.outer(patterns.imag, cross)
            squares[row] = np.sum(np.abs(strain) ** 2 * self._weights)
        return np.asarray(np.sqrt(squares) / mergers["distance"])

    def _patterns(self, mergers: Columns) -> Array:
        """Return (mergers, detectors) F+ + i Fx, as LAL's ComputeDetAMResponse defines them.

        With the wave's axes X and Y and a detector's tensor D, it is (X + i Y) D (X + i Y).
        """
        longitude, dec = mergers["longitude"], mergers["dec"]
        west = np.array([np.sin(longitude), -np.cos(longitude), 0 * dec])
        north = np.array(
            [-np.sin(dec) * np.cos(longitude), -np.sin(dec) * np.sin(longitude), np.cos(dec)]
        )
        axes = (west + 1j * north) * np.exp(-1j * mergers["polarization"])
        return np.asarray(np.sum((self._responses @ axes) * axes, axis=1).T)

    def _overhead_snrs(self, total_mass: Array, ratio: Array, spin: Array) -> Array:
        """Return (..., detectors) bounds on the SNR at 1 Mpc, from the best direction."""
        points = np.broadcast_arrays(np.log(total_mass), np.log(ratio), spin)
        return np.asarray(_MARGIN * np.exp(self._table(np.stack(points, axis=-1))))

    def _tabulate(self, population: Population) -> RegularGridInterpolator:
        """Return ln of those SNRs, by ln(total mass), ln(mass ratio) and effective spin."""
        kinds = population.sources
        most_unequal = max(min(own.max_mass_ratio, own.mass1[1] / own.mass2[0]) for own in kinds)
        if most_unequal > _HIGHEST_MASS_RATIO:
            raise InputError(
                f"the population has mass ratios up to {most_unequal:g}, and {APPROXIMANT} ends at "
                f"{_HIGHEST_MASS_RATIO}: set max_mass_ratio"
            )
        lightest = min(own.mass1[0] + own.mass2[0] for own in kinds)
        heaviest = max(own.mass1[1] + own.mass2[1] for own in kinds) * (1 + _REDSHIFTS[-1])
        heaviest = max(min(heaviest, self._heaviest), 2 * lightest)
        totals = _steps(np.log(lightest), np.log(heaviest), _MASS_STEP)
        ratios = _steps(0, np.log(most_unequal), _RATIO_STEP)
        shape = len(totals), len(ratios), len(_ALIGNED_SPINS)
        squares = np.full((*shape, len(self._weights)), np.finfo(float).tiny)
        for i, j, k in np.ndindex(shape):
            mass2 = np.exp(totals[i]) / (1 + np.exp(ratios[j]))
            masses = np.exp(totals[i]) - mass2, mass2
            spin = 0.0, 0.0, 0.999 * _ALIGNED_SPINS[k]
            for inclination in _INCLINATIONS:
                plus, _ = self._waveform(*masses, *spin, *spin, inclination, 0.0)
                squares[i, j, k] = np.maximum(squares[i, j, k], self._weights @ np.abs(plus) ** 2)
        grid = totals, ratios, _ALIGNED_SPINS
        # What is heavier than the table is out of the band, and goes on falling.
        return RegularGridInterpolator(
            grid, np.log(squares) / 2, bounds_error=False, fill_value=None
        )

    @property
    def _heaviest(self) -> float:
        """The total mass whose waveform ends where the band begins."""
        return float(_LAST_MF / (self._frequencies.data[1] * lal.MTSUN_SI))

    def _waveform(self, mass1: float, mass2: float, *others: float) -> tuple[Array, Array]:
        """Return plus and cross at 1 Mpc. `others` are the six spins, inclination and phase."""
        if mass1 + mass2 >= self._heaviest:
            return np.zeros(_BANDS), np.zeros(_BANDS)
        *spins, inclination, phase = others
        with lal_debug_level(0):
            plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
                *(phase, mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, *spins, self.f_lower_hz),
                *(1e6 * lal.PC_SI, inclination, None, lalsimulation.IMRPhenomXPHM),
                self._frequencies,
            )
        return np.array(plus.data.data), np.array(cross.data.data)


def _as_aligned(mergers: Columns, body: str) -> Array:
    """Return an aligned spin that is at least as loud. One in the plane also spins the hole up."""
    in_plane = np.hypot(mergers[f"{body}x"], mergers[f"{body}y"])
    return np.asarray(np.minimum(mergers[f"{body}z"] + in_plane / 2, 1))


def _band_weights(psd: Psd, edges_hz: Array) -> Array:
    below = np.cumsum(4 * DELTA_F_HZ / psd.values)
    return np.diff(np.interp(edges_hz, FREQUENCIES_HZ + DELTA_F_HZ / 2, below))


def _steps(first: float, last: float, step: float) -> Array:
    return np.linspace(first, last, 1 + int(np.ceil((last - first) / step)))

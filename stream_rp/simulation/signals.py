"""Compact-binary signals and glitches, as the strain that each detector records."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import lal
import numpy as np
from scipy import fft

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import (
    model_name,
    newtonian_duration_s,
    polarizations,
    require_approximants,
)
from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.errors import InputError
from stream_rp.noise.blocks import StrainBlock
from stream_rp.settings import require_range
from stream_rp.simulation.noise import Curve

_AFTER_S = 2
_LONGEST_S = 8000
_FADE_FROM = 0.9
"""A signal fades in between this fraction of `f_lower` and `f_lower`."""


@dataclass(frozen=True)
class Transient:
    """Strain that is zero outside the samples that start at sample `first`."""

    first: int
    strain: Array
    gps_time: float
    snr: float


@dataclass(frozen=True)
class Injection:
    """A binary that merges, at the Earth's centre, `time` seconds after the simulation starts."""

    time: float
    mass1: float
    mass2: float
    snr: float = 20.0
    """The optimal network SNR from `f_lower` up, unless there is a `distance`."""
    distance: float = 0.0
    """The luminosity distance in Mpc."""
    spin1x: float = 0.0
    spin1y: float = 0.0
    spin1z: float = 0.0
    spin2x: float = 0.0
    spin2y: float = 0.0
    spin2z: float = 0.0
    lambda1: float = 0.0
    lambda2: float = 0.0
    ra: float = 1.0
    dec: float = 0.5
    polarization: float = 0.0
    inclination: float = 0.0
    coa_phase: float = 0.0
    f_lower: float = 20.0
    approximant: str = ""

    def __post_init__(self) -> None:
        require_range("an injection's snr", self.snr, 0, 1e6)
        require_range("an injection's distance", self.distance, 0, 1e7)
        require_range("an injection's f_lower", self.f_lower, 4, 200)
        bank = Bank.from_columns({name: np.array([value]) for name, value in vars(self).items()})
        object.__setattr__(self, "approximant", _available(str(bank.approximant[0])))
        require_range("an injection's length in seconds", self.lead_s, 0, _LONGEST_S)

    @property
    def lead_s(self) -> int:
        """A bound on how long before `time` the signal starts."""
        mchirp = chirp_mass(np.array(self.mass1), np.array(self.mass2))
        return int(1.1 * newtonian_duration_s(mchirp, _FADE_FROM * self.f_lower)) + 4

    def project(
        self, start_gps: int, curves: Mapping[str, Curve | None], rate_hz: int, late_s: float = 0
    ) -> dict[str, Transient]:
        """Return the signal in each detector, whose samples are taken `late_s` late.

        Only a signal that is given by its SNR needs the noise. The Earth's rotation is ignored.
        """
        length_s = fft.next_fast_len(self.lead_s + _AFTER_S + 1)
        f = fft.rfftfreq(length_s * rate_hz, 1 / rate_hz)
        plus, cross = self._spectra(f, length_s)
        first_s = start_gps + int(self.time) + _AFTER_S + 1 - length_s
        merger = lal.LIGOTimeGPS(start_gps) + self.time
        spectra, times, squares = {}, {}, {}
        for name, curve in curves.items():
            site = lal.cached_detector_by_prefix[name]
            sky = self.ra, self.dec, self.polarization, lal.GreenwichMeanSiderealTime(merger)
            f_plus, f_cross = lal.ComputeDetAMResponse(site.response, *sky)
            times[name] = merger + lal.TimeDelayFromEarthCenter(site.location, *sky[:2], merger)
            shift = np.exp(-2j * np.pi * f * (float(times[name] - first_s) - late_s))
            spectra[name] = (f_plus * plus + f_cross * cross) * shift
            squares[name] = _snr_squared(spectra[name], f, curve, self.f_lower)
        scale = 1 / self.distance if self.distance else self.snr / np.sqrt(sum(squares.values()))
        return {
            name: Transient(
                first_s * rate_hz,
                fft.irfft(spectra[name]) * rate_hz * scale,
                float(times[name]),
                float(scale * np.sqrt(squares[name])),
            )
            for name in curves
        }

    def _spectra(self, f: Array, length_s: int) -> list[Array]:
        ours = ("time", "snr", "distance", "ra", "dec", "polarization")
        parameters = {name: value for name, value in vars(self).items() if name not in ours}
        parameters.update(f_lower=_FADE_FROM * self.f_lower, f_ref=self.f_lower)
        try:
            spectra = polarizations(parameters, length_s)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"{self.approximant} cannot make the injection at {self.time:.3f} with masses "
                f"{self.mass1:g} and {self.mass2:g}: {error}"
            ) from error
        fade = ramp((f / self.f_lower - _FADE_FROM) / (1 - _FADE_FROM)) * ramp((f[-1] - f) / 8)
        return [np.pad(h, (0, len(f)))[: len(f)] * fade for h in spectra]


@cache
def _available(approximant: str) -> str:
    name = model_name(approximant)
    masses = {"mass1": np.array([12.0]), "mass2": np.array([10.0])}
    require_approximants(Bank.from_columns(masses).with_approximant(name))
    return name


@dataclass(frozen=True)
class Glitch:
    """A sine-Gaussian in one detector, `time` seconds after the simulation starts."""

    time: float
    detector: str
    snr: float = 100.0
    frequency: float = 100.0
    quality: float = 3.0

    lead_s = _AFTER_S

    def __post_init__(self) -> None:
        require_range("a glitch's frequency", self.frequency, 20, 450)
        require_range("a glitch's quality", self.quality, 1, 30)

    def project(
        self, start_gps: int, curves: Mapping[str, Curve | None], rate_hz: int, late_s: float = 0
    ) -> dict[str, Transient]:
        """Return the glitch in its detector, given its noise."""
        first_s = int(self.time) - _AFTER_S
        t = np.arange((2 * _AFTER_S + 1) * rate_hz) / rate_hz + first_s + late_s - self.time
        angle = 2 * np.pi * self.frequency * t
        strain = np.sin(angle) * np.exp(-((angle / self.quality) ** 2) / 2)
        f = fft.rfftfreq(len(t), 1 / rate_hz)
        strain *= self.snr / np.sqrt(
            _snr_squared(fft.rfft(strain) / rate_hz, f, curves[self.detector], 20)
        )
        first = (start_gps + first_s) * rate_hz
        return {self.detector: Transient(first, strain, start_gps + self.time, self.snr)}


def _snr_squared(spectrum: Array, f: Array, curve: Curve | None, f_lower_hz: float) -> float:
    if curve is None:
        return float("nan")
    psd = curve.at(f)
    band = (f >= f_lower_hz) & (psd > 0)
    return float(4 * f[1] * np.sum(np.abs(spectrum[band]) ** 2 / psd[band]))


_LINGER_S = 4


class Injector:
    """Adds events to one detector's blocks. It holds only those that are under way."""

    def __init__(
        self,
        detector: str,
        events: Sequence[Injection | Glitch],
        start_gps: int = 0,
        curves_at: Callable[[float], Mapping[str, Curve]] | None = None,
    ) -> None:
        self._detector, self._start_gps, self._curves_at = detector, start_gps, curves_at
        self._events = [e for e in events if getattr(e, "detector", detector) == detector]
        # A signal's samples begin somewhat before its lead, at a length that transforms fast.
        self._starts_s = np.array([event.time - 2 * event.lead_s for event in self._events])
        self._ends_s = np.array([event.time + _LINGER_S for event in self._events])
        self._active: dict[tuple[int, int, int], Transient] = {}

    def add(self, block: StrainBlock) -> StrainBlock:
        """Return the block with the events added. Where it has no data, it still has none."""
        start_s, end_s = (sample / RATE_HZ - self._start_gps for sample in block.segment)
        numbers = np.flatnonzero((self._starts_s <= end_s) & (start_s <= self._ends_s)).tolist()
        keys = [(number, block.rate_hz, block.offset_ns) for number in numbers]
        if not keys or np.isnan(block.data).all():
            return block
        self._active = {key: self._active.get(key) or self._project(*key) for key in keys}
        first, added = block.start * block.rate_hz // RATE_HZ, np.zeros(len(block.data))
        for transient in self._active.values():
            low = max(first, transient.first)
            high = min(first + len(added), transient.first + len(transient.strain))
            if low < high:
                part = transient.strain[low - transient.first : high - transient.first]
                added[low - first : high - first] += part
        return replace(block, data=np.where(block.data == 0, 0, block.data + added))

    def _project(self, number: int, rate_hz: int, offset_ns: int) -> Transient:
        event = self._events[number]
        curves = self._curves_at(event.time) if self._curves_at else {self._detector: None}
        projected = event.project(self._start_gps, curves, rate_hz, offset_ns / NS_PER_S)
        return projected[self._detector]

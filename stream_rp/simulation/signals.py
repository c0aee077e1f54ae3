"""Compact-binary signals and glitches, as the strain that each detector records.

An `Injection` or a `Glitch` is projected onto the detectors as a `Transient` for each, and an
`Injector` adds those to one detector's blocks of strain.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import lal
import numpy as np
from scipy import fft

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import (
    HIGHEST_ORDER,
    newtonian_duration_s,
    parse_model,
    polarizations,
    require_approximants,
)
from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.errors import InputError
from stream_rp.noise.blocks import StrainBlock
from stream_rp.settings import require_range
from stream_rp.simulation.noise import Curve

_log = logging.getLogger(__name__)

_AFTER_S = 2
"""Room after a merger or a glitch. The ringdown of 1000 solar masses decays in 0.06 s."""
_LINGER_S = _AFTER_S + 2
"""A transient's samples end within this of its time, since they end on a whole second."""
_LONGEST_S = 8000
"""A signal is held whole in memory. At 16384 Hz this length takes 1 GB."""
_FADE_FROM = 0.9
"""A signal fades in between this fraction of `f_lower` and `f_lower`."""
_FADE_OUT_HZ = 8
"""It fades out over this band below the Nyquist frequency, where an edge would ring."""
_GLITCH_FROM_HZ = 20
"""A glitch's SNR counts from here, where a search starts by default."""
_ORDERS = ("phase_order", "amplitude_order", "spin_order", "tidal_order")
_NOT_OF_THE_WAVEFORM = ("time", "snr", "distance", "ra", "dec", "polarization")


@dataclass(frozen=True)
class Transient:
    """Strain that is zero outside the samples that start at sample `first`."""

    first: int
    strain: Array
    gps_time: float
    snr: float


@dataclass(frozen=True)
class Injection:
    """A binary that merges, at the Earth's centre, `time` seconds after the simulation starts.

    The other parameters have PyCBC's names and meanings. Angles are in radians.
    """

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
    f_ref: float = 0.0
    """Where the spins and `coa_phase` hold, in Hz. With 0, the spins are those at `f_lower`."""
    phase_order: int = HIGHEST_ORDER
    """Twice the post-Newtonian order, as are the next three."""
    amplitude_order: int = HIGHEST_ORDER
    spin_order: int = HIGHEST_ORDER
    tidal_order: int = HIGHEST_ORDER

    def __post_init__(self) -> None:
        require_range("an injection's time", self.time, -(2**32), 2**32)
        require_range("an injection's snr", self.snr, 0, 1e6)
        require_range("an injection's distance", self.distance, 0, 1e7)
        require_range("an injection's f_lower", self.f_lower, 4, 200)
        require_range("an injection's f_ref", self.f_ref, 0, 1e4)
        for name in _ORDERS:
            order = getattr(self, name)
            if order not in range(HIGHEST_ORDER, 20):
                raise InputError(f"an injection's {name} is {order}, not twice a PN order or -1")
            object.__setattr__(self, name, int(order))
        # A bank of one row checks the masses, aligned spins and tides, and has the default model.
        row = Bank.from_columns({name: np.array([value]) for name, value in vars(self).items()})
        self._settle_model(str(row.approximant[0]))
        require_range("an injection's length in seconds", self.lead_s, 0, _LONGEST_S)

    def _settle_model(self, text: str) -> None:
        """Keep LAL's name for the model and the order that follows it, and see that it serves."""
        model = parse_model(text)
        object.__setattr__(self, "approximant", model.name)
        if self.phase_order == HIGHEST_ORDER:
            object.__setattr__(self, "phase_order", model.phase_order)
        elif model.phase_order not in (HIGHEST_ORDER, self.phase_order):
            raise InputError(f"phase_order {self.phase_order} is not the order in the name {text}")
        model.require_spins(aligned=bool(self.spin1z or self.spin2z), in_plane=self.precesses)
        _require_available(model.name)
        if self.precesses and model.has_spins_at_start and self.f_ref not in (0, self.f_lower):
            _warn_of_f_ref(model.name)

    @property
    def precesses(self) -> bool:
        """Whether a spin has a component in the orbital plane."""
        return any((self.spin1x, self.spin1y, self.spin2x, self.spin2y))

    @property
    def lead_s(self) -> int:
        """A bound on how long before `time` the signal starts."""
        mchirp = chirp_mass(np.array(self.mass1), np.array(self.mass2))
        # The margins are for the higher orders, which matter most to short signals.
        return int(1.1 * newtonian_duration_s(mchirp, _FADE_FROM * self.f_lower)) + 4

    def project(
        self, start_gps: int, curves: Mapping[str, Curve | None], rate_hz: int, late_s: float = 0
    ) -> dict[str, Transient]:
        """Return the signal in each detector, whose samples are taken `late_s` late.

        A detector records h(f) = (F+ h+(f) + Fx hx(f)) exp(-2 pi i f t), where F+ and Fx are its
        antenna patterns and t is the arrival of the merger, counted from the first sample. The
        Earth's rotation is ignored. Only a signal that is given by its SNR needs the noise.
        """
        length_s = fft.next_fast_len(self.lead_s + _AFTER_S + 1)
        first_s = start_gps + int(self.time) + _AFTER_S + 1 - length_s
        f = fft.rfftfreq(length_s * rate_hz, 1 / rate_hz)
        plus, cross = self._spectra(f, length_s)
        merger = lal.LIGOTimeGPS(start_gps) + self.time
        sidereal = lal.GreenwichMeanSiderealTime(merger)
        arrivals = {}
        spectra = {}
        for name in curves:
            site = lal.cached_detector_by_prefix[name]
            f_plus, f_cross = lal.ComputeDetAMResponse(
                site.response, self.ra, self.dec, self.polarization, sidereal
            )
            delay_s = lal.TimeDelayFromEarthCenter(site.location, self.ra, self.dec, merger)
            arrivals[name] = merger + delay_s
            t = float(arrivals[name] - first_s) - late_s
            spectra[name] = (f_plus * plus + f_cross * cross) * np.exp(-2j * np.pi * f * t)
        squares = {
            name: _snr_squared(spectra[name], f, curve, self.f_lower)
            for name, curve in curves.items()
        }
        scale = self._scale(network_snr=np.sqrt(sum(squares.values())))
        return {
            name: Transient(
                first=first_s * rate_hz,
                strain=fft.irfft(spectra[name]) * rate_hz * scale,
                gps_time=float(arrivals[name]),
                snr=float(scale * np.sqrt(squares[name])),
            )
            for name in curves
        }

    def _scale(self, network_snr: float) -> float:
        """Return the factor on the signal at 1 Mpc, where it has this SNR."""
        if self.distance:
            return 1 / self.distance
        if network_snr == 0:
            raise InputError(
                f"the injection at {self.time:.3f} has no power above {self.f_lower:g} Hz where "
                "the noise is known, so it cannot be given an SNR"
            )
        return self.snr / network_snr

    def _spectra(self, f: Array, length_s: int) -> list[Array]:
        """Return plus and cross at 1 Mpc at the frequencies `f`, faded in and out."""
        model = parse_model(self.approximant)
        parameters = {k: v for k, v in vars(self).items() if k not in _NOT_OF_THE_WAVEFORM}
        # The waveform starts early, to leave room for the fade. LAL's default f_ref would move
        # with that start, except in the Taylor models, where it is the coalescence.
        if not self.f_ref and not model.name.startswith("Taylor"):
            parameters["f_ref"] = self.f_lower
        # An earlier start would be another binary, in a model that takes its spins there.
        starts_early = not (self.precesses and model.has_spins_at_start)
        if starts_early:
            parameters["f_lower"] = _FADE_FROM * self.f_lower
        try:
            spectra = polarizations(parameters, length_s, starts_early=starts_early)
        except ValueError as error:
            raise InputError(
                f"{self.approximant} cannot make the injection at {self.time:.3f} with masses "
                f"{self.mass1:g} and {self.mass2:g}: {error}"
            ) from error
        fade_in = ramp((f / self.f_lower - _FADE_FROM) / (1 - _FADE_FROM))
        fade_out = ramp((f[-1] - f) / _FADE_OUT_HZ)
        return [np.pad(h, (0, len(f)))[: len(f)] * fade_in * fade_out for h in spectra]


@cache
def _require_available(name: str) -> None:
    """Refuse a model that cannot make an ordinary binary here, before any strain is searched."""
    ordinary = Bank.from_columns({"mass1": np.array([12.0]), "mass2": np.array([10.0])})
    require_approximants(ordinary.with_approximant(name), advice="give the injection another")


@cache
def _warn_of_f_ref(name: str) -> None:
    _log.warning("%s takes its spins at f_lower, so the injections' f_ref is not used", name)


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
        """Return the glitch in its detector, given its noise.

        h(t) = sin(x) exp(-x^2 / (2 Q^2)), with x = 2 pi `frequency` t and Q the `quality`.
        """
        first_s = int(self.time) - _AFTER_S
        t = np.arange((2 * _AFTER_S + 1) * rate_hz) / rate_hz + first_s + late_s - self.time
        angle = 2 * np.pi * self.frequency * t
        strain = np.sin(angle) * np.exp(-((angle / self.quality) ** 2) / 2)
        f = fft.rfftfreq(len(t), 1 / rate_hz)
        spectrum = fft.rfft(strain) / rate_hz
        unit_snr = np.sqrt(_snr_squared(spectrum, f, curves[self.detector], _GLITCH_FROM_HZ))
        glitch = Transient(
            first=(start_gps + first_s) * rate_hz,
            strain=strain * (self.snr / unit_snr),
            gps_time=start_gps + self.time,
            snr=self.snr,
        )
        return {self.detector: glitch}


def _snr_squared(spectrum: Array, f: Array, curve: Curve | None, f_lower_hz: float) -> float:
    """Return 4 * integral of |h(f)|^2 / S(f) df from `f_lower_hz` up, or NaN without a curve."""
    if curve is None:
        return float("nan")
    psd = curve.at(f)
    band = (f >= f_lower_hz) & (psd > 0)
    return float(4 * f[1] * np.sum(np.abs(spectrum[band]) ** 2 / psd[band]))


class Injector:
    """Adds events to one detector's blocks. It holds only those that are under way."""

    def __init__(
        self,
        detector: str,
        events: Sequence[Injection | Glitch],
        start_gps: int = 0,
        curves_at: Callable[[float], Mapping[str, Curve]] | None = None,
    ) -> None:
        self._detector = detector
        self._start_gps = start_gps
        self._curves_at = curves_at
        self._events = [e for e in events if getattr(e, "detector", detector) == detector]
        # A signal's samples begin somewhat before its lead, at a length that transforms fast.
        self._starts_s = np.array([event.time - 2 * event.lead_s for event in self._events])
        self._ends_s = np.array([event.time + _LINGER_S for event in self._events])
        self._active: dict[tuple[int, int, int], Transient] = {}
        """By the event's number, and the rate and offset of the samples."""

    def add(self, block: StrainBlock) -> StrainBlock:
        """Return the block with the events added. Where it has no data, it still has none."""
        start_s, end_s = (sample / RATE_HZ - self._start_gps for sample in block.segment)
        numbers = np.flatnonzero((self._starts_s <= end_s) & (start_s <= self._ends_s)).tolist()
        keys = [(number, block.rate_hz, block.offset_ns) for number in numbers]
        if not keys or np.isnan(block.data).all():
            return block
        self._active = {key: self._active.get(key) or self._project(*key) for key in keys}
        first = block.start * block.rate_hz // RATE_HZ
        added = np.zeros(len(block.data))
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

"""Compact-binary signals and glitches, as the strain that each detector records.

An `Injection` or a `Glitch` is projected onto the detectors as a `Transient` for each, and an
`Injector` adds those to one detector's blocks of strain.
"""

import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, singledispatch
from typing import Any

import lal
import numpy as np
from scipy import fft

from stream_rp.bank.table import Bank, chirp_mass, default_approximant
from stream_rp.bank.waveforms import HIGHEST_ORDER, newtonian_duration_s, parse_model, polarizations
from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.errors import InputError
from stream_rp.noise.blocks import StrainBlock
from stream_rp.settings import require_range
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.response import Response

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
_LOOK_AHEAD_S = 1024
"""An injector picks the events of so much time at once, since a set may have millions."""
_ENDED_EARLY = ("IMRPhenomXAS", "IMRPhenomXP", "IMRPhenomXHM", "IMRPhenomXPHM")
"""These go on to 20 kHz for neutron stars, and are the same below wherever they are told to end."""
ORDERS = ("phase_order", "amplitude_order", "spin_order", "tidal_order")
_NOT_OF_THE_WAVEFORM = ("time", "snr", "distance", "ra", "dec", "polarization", "options")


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
    eccentricity: float = 0.0
    """At `f_lower`, except in TaylorF2Ecc, which has LAL's own frequency for it."""
    mean_per_ano: float = 0.0
    long_asc_nodes: float = 0.0

    def __post_init__(self) -> None:
        require_range("an injection's time", self.time, -(2**32), 2**32)
        require_range("an injection's snr", self.snr, 0, 1e6)
        require_range("an injection's distance", self.distance, 0, 1e7)
        require_range("an injection's f_lower", self.f_lower, 4, 200)
        require_range("an injection's f_ref", self.f_ref, 0, 1e4)
        require_range("an injection's eccentricity", self.eccentricity, 0, 0.99)
        if abs(self.dec) > np.pi / 2 + 1e-6:
            raise InputError(
                f"an injection's dec is {self.dec:g}, beyond the pole; angles are read as radians"
            )
        for name in ORDERS:
            order = getattr(self, name)
            if order not in range(HIGHEST_ORDER, 20):
                raise InputError(f"an injection's {name} is {order}, not twice a PN order or -1")
            object.__setattr__(self, name, int(order))
        # A bank of one row checks the masses, aligned spins and tides, and has the default model.
        numbers = {k: np.array([v]) for k, v in vars(self).items() if k != "options"}
        named = str(Bank.from_columns(numbers).approximant[0])
        self._settle_model(named if self.approximant.strip() else str(default_models(numbers)[0]))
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
        if self.eccentricity and not model.is_eccentric:
            raise InputError(
                f"approximant {model.name} has no eccentricity; name one such as EccentricTD"
            )
        if self.precesses and model.has_spins_at_start and self.f_ref not in (0, self.f_lower):
            _warn_of_f_ref(model.name)

    @property
    def precesses(self) -> bool:
        """Whether a spin has a component in the orbital plane."""
        return any((self.spin1x, self.spin1y, self.spin2x, self.spin2y))

    @property
    def lead_s(self) -> int:
        """A bound on how long before `time` the signal starts."""
        return int(leads_s(np.array(self.mass1), np.array(self.mass2), np.array(self.f_lower)))

    def project(
        self, start_gps: int, curves: Mapping[str, Curve | None], rate_hz: int, late_s: float = 0
    ) -> dict[str, Transient]:
        """Return the signal in each detector, whose samples are taken `late_s` late.

        Only a signal that is given by its SNR needs the noise.
        """
        length_s = fft.next_fast_len(self.lead_s + _AFTER_S + 1)
        first_s = start_gps + int(self.time) + _AFTER_S + 1 - length_s
        f = fft.rfftfreq(length_s * rate_hz, 1 / rate_hz)
        spectra = _faded_spectra(self, length_s, rate_hz)
        merger = lal.LIGOTimeGPS(start_gps) + self.time
        arrivals = {}
        strains = {}
        squares = {}
        for name, curve in curves.items():
            response = Response(name, self.ra, self.dec, self.polarization, merger)
            arrivals[name] = response.arrival
            arrival_s = float(response.arrival - first_s) - late_s
            strains[name] = response.strain(*spectra, arrival_s, rate_hz)
            squares[name] = _snr_squared(strains[name], f, curve, self.f_lower)
        scale = self._scale(network_snr=np.sqrt(sum(squares.values())))
        return {
            name: Transient(
                first=first_s * rate_hz,
                strain=strains[name] * scale,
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

    def spectra(self, length_s: int, highest_hz: float = 0) -> tuple[Array, Array]:
        """Return plus and cross at 1 Mpc, in steps of 1 / `length_s`.

        They may end at `highest_hz`, if that is given.

        Raises
        ------
        InputError
            If LAL cannot make them.
        """
        model = parse_model(self.approximant)
        parameters = self._parameters()
        # The waveform starts early, to leave room for the fade. LAL's default f_ref would move
        # with that start, except in the plain series, where it is the coalescence.
        if not self.f_ref and not model.name.startswith(("Taylor", "Eccentric")):
            parameters["f_ref"] = self.f_lower
        if highest_hz and model.name in _ENDED_EARLY:
            parameters["f_final"] = highest_hz
        # An earlier start would be another binary, where the spins or the eccentricity hold there.
        starts_early = not (self.eccentricity or (self.precesses and model.has_spins_at_start))
        if starts_early:
            parameters["f_lower"] = _FADE_FROM * self.f_lower
        try:
            spectra = polarizations(parameters, length_s, starts_early=starts_early)
        except ValueError as error:
            raise self.refusal(str(error)) from error
        if not all(np.isfinite(h).all() for h in spectra):
            raise self.refusal("its waveform is not finite")
        return spectra

    def refusal(self, cause: str) -> InputError:
        """Return the error for a signal that cannot be made."""
        return InputError(
            f"{self.approximant} cannot make the injection at {self.time:.3f} with masses "
            f"{self.mass1:g} and {self.mass2:g}: {cause}"
        )

    def _parameters(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in _NOT_OF_THE_WAVEFORM}


@dataclass(frozen=True)
class TunedInjection(Injection):
    """An injection with further arguments of PyCBC's waveforms, such as ``dchi2``."""

    options: tuple[tuple[str, float | str], ...] = ()

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | dict(self.options)


def leads_s(mass1: Array, mass2: Array, f_lower_hz: Array) -> Array:
    """Return a bound on how long before their mergers some signals start, in whole seconds."""
    # The margins are for the higher orders, which matter most to short signals.
    newtonian_s = newtonian_duration_s(chirp_mass(mass1, mass2), _FADE_FROM * f_lower_hz)
    return np.asarray(np.floor(1.1 * newtonian_s) + 4)


def default_models(columns: Mapping[str, Array]) -> Array:
    """Return, as objects, a model for each row that has all the physics which the row asks for."""

    def has(*names: str) -> Array:
        return np.asarray(np.any([columns[name] != 0 for name in names], axis=0))

    precesses = has("spin1x", "spin1y", "spin2x", "spin2y")
    has_tides = has("lambda1", "lambda2")
    models = default_approximant(columns["mass1"] + columns["mass2"]).astype(object)
    models[has_tides & (models != "TaylorF2")] = "IMRPhenomXAS_NRTidalv2"
    models[precesses] = "IMRPhenomXPHM"
    models[precesses & has_tides] = "IMRPhenomXP_NRTidalv2"
    models[has("eccentricity")] = "EccentricTD"
    return np.asarray(models)


@lru_cache(maxsize=1)
def _faded_spectra(injection: Injection, length_s: int, rate_hz: int) -> tuple[Array, Array]:
    """Return plus and cross up to the Nyquist frequency. The next detector needs them too."""
    f = fft.rfftfreq(length_s * rate_hz, 1 / rate_hz)
    fade_in = ramp((f / injection.f_lower - _FADE_FROM) / (1 - _FADE_FROM))
    fade_out = ramp((f[-1] - f) / _FADE_OUT_HZ)
    spectra = injection.spectra(length_s, highest_hz=rate_hz / 2)
    plus, cross = (np.pad(h, (0, len(f)))[: len(f)] * fade_in * fade_out for h in spectra)
    return plus, cross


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
        unit_snr = np.sqrt(_snr_squared(strain, f, curves[self.detector], _GLITCH_FROM_HZ))
        glitch = Transient(
            first=(start_gps + first_s) * rate_hz,
            strain=strain * (self.snr / unit_snr),
            gps_time=start_gps + self.time,
            snr=self.snr,
        )
        return {self.detector: glitch}


def _snr_squared(strain: Array, f: Array, curve: Curve | None, f_lower_hz: float) -> float:
    """Return 4 * integral of |h(f)|^2 / S(f) df from `f_lower_hz` up, or NaN without a curve."""
    if curve is None:
        return float("nan")
    spectrum = fft.rfft(strain) / (2 * f[-1])
    psd = curve.at(f)
    band = (f >= f_lower_hz) & (psd > 0)
    return float(4 * f[1] * np.sum(np.abs(spectrum[band]) ** 2 / psd[band]))


@singledispatch
def column(events: Sequence[Injection | Glitch], name: str) -> Array:
    """Return one number of each event. A set that is stored by column has it ready."""
    return np.array([getattr(event, name) for event in events], float)


def samples_between_s(events: Sequence[Injection | Glitch]) -> tuple[Array, Array]:
    """Return bounds on the times at which the events' samples begin and end."""
    times_s = column(events, "time")
    # A signal's samples begin somewhat before its lead, at a length that transforms fast.
    return times_s - 2 * column(events, "lead_s"), times_s + _LINGER_S


class Injector:
    """Adds events to one detector's blocks. It holds only the sum of those that are under way.

    Zeros stand for a gap and stay as they are, unless `zeros_are_data` says otherwise.
    """

    def __init__(
        self,
        detector: str,
        events: Sequence[Injection | Glitch],
        start_gps: int = 0,
        curves_at: Callable[[float], Mapping[str, Curve]] | None = None,
        *,
        zeros_are_data: Callable[[], bool] = lambda: False,
    ) -> None:
        self._detector = detector
        self._start_gps = start_gps
        self._curves_at = curves_at
        self._zeros_are_data = zeros_are_data
        self._events = events
        self._starts_s, self._ends_s = samples_between_s(events)
        self._grid = (0, 0)
        """The rate and the offset of the samples."""
        self._sums: dict[int, Array] = {}
        """The strain to add in each GPS second, from `_first_s` on."""
        self._first_s = 0
        self._waiting: deque[int] = deque()
        """The events that begin by `_picked_s` and are not in the sums, in that order."""
        self._picked_s = -np.inf

    def add(self, block: StrainBlock) -> StrainBlock:
        """Return the block with the events added. Where it has no data, it still has none."""
        if not self._events or np.isnan(block.data).all():
            return block
        seconds = range(block.start // RATE_HZ, -(-block.segment.end // RATE_HZ))
        self._sum_up(seconds, (block.rate_hz, block.offset_ns))
        if not any(second in self._sums for second in seconds):
            return block
        nothing = np.zeros(block.rate_hz)
        added = np.concatenate([self._sums.get(second, nothing) for second in seconds])
        added = added[block.start % RATE_HZ * block.rate_hz // RATE_HZ :][: len(block.data)]
        is_zero = block.data == 0
        if is_zero.any() and not self._zeros_are_data():
            added[is_zero] = 0
        return replace(block, data=block.data + added)

    def _sum_up(self, seconds: range, grid: tuple[int, int]) -> None:
        """Complete the sums of some seconds, and drop earlier ones."""
        if grid != self._grid or seconds.start < self._first_s:
            self._grid = grid
            self._sums.clear()
            self._waiting.clear()
            self._picked_s = -np.inf
        self._first_s = seconds.start
        self._sums = {second: own for second, own in self._sums.items() if second >= seconds.start}
        start_s = seconds.start - self._start_gps
        end_s = seconds.stop - self._start_gps
        if end_s > self._picked_s:
            is_next = (self._picked_s < self._starts_s) & (self._starts_s <= end_s + _LOOK_AHEAD_S)
            numbers = np.flatnonzero(is_next & (start_s <= self._ends_s))
            self._waiting += numbers[np.argsort(self._starts_s[numbers], kind="stable")].tolist()
            self._picked_s = end_s + _LOOK_AHEAD_S
        while self._waiting and self._starts_s[self._waiting[0]] <= end_s:
            if start_s <= self._ends_s[self._waiting[0]]:
                self._take(self._events[self._waiting[0]])
            self._waiting.popleft()

    def _take(self, event: Injection | Glitch) -> None:
        if getattr(event, "detector", self._detector) != self._detector:
            return
        rate_hz, offset_ns = self._grid
        curves = self._curves_at(event.time) if self._curves_at else {self._detector: None}
        own = event.project(self._start_gps, curves, rate_hz, offset_ns / NS_PER_S)[self._detector]
        for second, samples in enumerate(own.strain.reshape(-1, rate_hz), own.first // rate_hz):
            self._sums[second] = self._sums.get(second, 0) + samples

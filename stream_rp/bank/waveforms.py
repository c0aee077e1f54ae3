"""Waveform models by name, and templates at chosen frequencies.

Templates follow PyCBC's conventions of time, phase and distance. A model that LAL can evaluate at
any frequency has a closed form here. Any other is made at full resolution and interpolated.
"""

import difflib
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass
from functools import cache, partial
from io import StringIO
from typing import Any, TypeVar

import lal
import lalsimulation
import numpy as np

from stream_rp.bank import phenom_d, precession, without_multibanding
from stream_rp.bank.table import IN_PLANE, Bank, chirp_mass
from stream_rp.core.arrays import Array, ramp
from stream_rp.errors import InputError

_log = logging.getLogger(__name__)
T = TypeVar("T")

HIGHEST_ORDER = -1
"""LAL's value for the highest post-Newtonian order that a model has."""
_ORDER_SUFFIXES = (
    "newtonian",
    "oneHalfPN",
    "onePN",
    "onePointFivePN",
    "twoPN",
    "twoPointFivePN",
    "threePN",
    "threePointFivePN",
    "pseudoFourPN",
)
"""What may follow a model's name in LAL. The position is twice the order of the phase."""
_SUCCESSORS = {"spintaylort2": "SpinTaylorT5", "spintaylort2fourier": "SpinTaylorT5Fourier"}
"""LAL no longer has SpinTaylorT2. LALSimInspiral.h gives T5 as its spinning form of TaylorT2."""
MPC_M = 1e6 * lal.PC_SI
_HEAD_START = 0.8
"""Tabulated waveforms start at this fraction of `f_lower`, so that they are smooth above it."""
_ECCENTRIC = ("EccentricTD", "EccentricFD", "TaylorF2Ecc", "TEOBResumS")
"""The models to which LAL passes an eccentricity. The others take no notice of one."""
_LEAST_ECCENTRICITY = 1e-4
"""EccentricTD's integrator never returns from a circular orbit. This one differs by 0.01%."""
_PROBE_HZ = 30.0
"""Where a waveform starts that is made only to see if it can be. Any in band would do."""


def templates_at(bank: Bank, frequencies_hz: Array) -> Array:
    """Return each row's plus polarization at 1 Mpc, face on, with its merger at time zero.

    The result has shape (templates, frequencies). It is not cut where a template starts or ends,
    so that it stays smooth: see `in_band`. A row with spins in the plane has the loudest harmonic
    of its precession.
    """
    is_own = are_made_here(bank)
    waveforms = np.empty((len(bank), len(frequencies_hz)), np.complex128)
    if is_own.any():
        amplitude, phase = phenom_d.amplitude_and_phase(bank.take(is_own), frequencies_hz)
        waveforms[is_own] = amplitude * np.exp(1j * phase)
    if not is_own.all():
        waveforms[~is_own] = _from_lal(bank.take(~is_own), frequencies_hz)
    if (rows := bank.precesses).any():
        modulus, argument = precession.leading_harmonic(bank.take(rows), frequencies_hz)
        waveforms[rows] *= modulus * np.exp(1j * argument)
    return waveforms


def polar_templates(bank: Bank, frequencies_hz: Array) -> tuple[Array, Array]:
    """Return the modulus of `templates_at`, and its argument, up to whole turns. It is quicker."""
    if are_made_here(bank).all() and not bank.precesses.any():
        return phenom_d.amplitude_and_phase(bank, frequencies_hz)
    waveforms = templates_at(bank, frequencies_hz)
    return np.abs(waveforms), np.angle(waveforms)


def are_made_here(bank: Bank) -> Array:
    """Tell which rows phenom_d.py makes. Those that the model does not reach, LAL refuses."""
    starts = (bank.mass1 + bank.mass2) * lal.MTSUN_SI * bank.f_lower
    in_reach = (starts > 0) & (starts < phenom_d.LAST_X) & (bank.mass1 >= bank.mass2)
    models = {name: parse_model(name) for name in set(bank.approximant.tolist())}
    names = [name for name, own in models.items() if own.name == "IMRPhenomD" and not own.is_cut]
    return np.asarray(np.isin(bank.approximant, names) & in_reach)


def _from_lal(bank: Bank, frequencies_hz: Array) -> Array:
    sequence = as_sequence(frequencies_hz)
    waveforms = np.empty((len(bank), len(frequencies_hz)), np.complex128)
    with lal_debug_level(0):
        for name in sorted(set(bank.approximant.tolist())):
            model = parse_model(name)
            if has_closed_form(name):
                make = _closed_form(bank, model, sequence)
            else:
                make = partial(_tabulated, bank, model=model, frequencies_hz=frequencies_hz)
            for row in np.flatnonzero(bank.approximant == name).tolist():
                try:
                    waveforms[row] = _with_cause(make, row)
                except ValueError as error:
                    cause = f"{name} cannot make {describe(bank, row)}: {error}"
                    raise InputError(cause) from error
    return waveforms


def in_band(bank: Bank, frequencies_hz: Array) -> Array:
    """Return which of the (templates, frequencies) lie between each row's start and end."""
    ends = final_frequencies_hz(bank)
    return np.asarray((frequencies_hz >= bank.f_lower[:, None]) & (frequencies_hz <= ends[:, None]))


def describe(bank: Bank, row: int) -> str:
    """Name a template in a message."""
    return (
        f"the template with masses {bank.mass1[row]:.4g} and {bank.mass2[row]:.4g} and spins "
        f"{bank.spin1z[row]:.3g} and {bank.spin2z[row]:.3g}"
    )


def newtonian_duration_s(mchirp: Array | float, f_hz: Array | float) -> Array:
    """Return the leading-order time from `f_hz` to merger.

    t = 5/256 (G M / c^3)^(-5/3) (pi f)^(-8/3), where M is `mchirp`, given in solar masses.
    """
    return np.asarray(5 / 256 * (mchirp * lal.MTSUN_SI) ** (-5 / 3) * (np.pi * f_hz) ** (-8 / 3))


@dataclass(frozen=True)
class Model:
    """One of LAL's waveform models."""

    name: str
    """As LAL spells it."""
    number: int
    phase_order: int = HIGHEST_ORDER
    """Twice the post-Newtonian order."""

    @property
    def is_frequency_domain(self) -> bool:
        """Whether LAL gives it as a spectrum."""
        return bool(lalsimulation.SimInspiralImplementedFDApproximants(self.number))

    @property
    def is_post_newtonian(self) -> bool:
        """Whether it is a series that can be cut at an order, with no merger."""
        return "Taylor" in self.name or "Eccentric" in self.name

    @property
    def is_cut(self) -> bool:
        """Whether it lacks orders. By custom, a whole model's name may carry one of the top two."""
        return 0 <= self.phase_order < _ORDER_SUFFIXES.index("threePointFivePN")

    @property
    def needs_neutron_star(self) -> bool:
        """Whether it is made for neutron stars alone."""
        return bool(re.search(r"Tidal|NSBH|SEOBNRv\dT", self.name))

    @property
    def has_tides(self) -> bool:
        """Whether its closed form depends on `lambda1` and `lambda2`."""
        return self.needs_neutron_star or self.name.startswith("Taylor")

    @property
    def is_eccentric(self) -> bool:
        """Whether it depends on `eccentricity`."""
        return self.name in _ECCENTRIC

    @property
    def has_spins_at_start(self) -> bool:
        """Whether it takes the spins to be those where it starts, whatever `f_ref` is."""
        where = lalsimulation.SimInspiralGetSpinFreqFromApproximant(self.number)
        return bool(where == lalsimulation.SIM_INSPIRAL_SPINS_FLOW)

    def require_spins(self, *, aligned: bool, in_plane: bool) -> None:
        """Refuse kinds of spin that the model does not have."""
        support = lalsimulation.SimInspiralGetSpinSupportFromApproximant(self.number)
        if support == lalsimulation.SIM_INSPIRAL_SPINLESS and (aligned or in_plane):
            raise InputError(f"approximant {self.name} has no spins, but the spins are not zero")
        if support == lalsimulation.SIM_INSPIRAL_ALIGNEDSPIN and in_plane:
            raise InputError(
                f"approximant {self.name} has only aligned spins, but those in the plane are not "
                "zero; name one that precesses, such as IMRPhenomXPHM"
            )


@cache
def parse_model(text: str) -> Model:
    """Return the model that has this name, in any letter case.

    A post-Newtonian order may follow the name, as in injection files. LAL's own parser is not used,
    since it takes any text that holds a name for that model.

    Examples
    --------
    >>> model = parse_model("TAYLORT4twoPN")
    >>> model.name, model.phase_order
    ('TaylorT4', 4)
    """
    spelling, phase_order = _split_order(text.lower())
    if successor := _SUCCESSORS.get(spelling):
        _log.warning("approximant %s is made as %s, which has its place in LAL", text, successor)
        spelling = successor.lower()
    known = _lal_models()
    if spelling not in known:
        near = [known[name].name for name in difflib.get_close_matches(spelling[:80], known)]
        hint = f"; the nearest are {', '.join(near)}" if near else ""
        shown = " ".join(text.split())[:80]
        raise InputError(f"approximant {shown} is not a waveform model that LAL has{hint}")
    model = Model(known[spelling].name, known[spelling].number, phase_order)
    if model.is_cut and not model.is_post_newtonian:
        _log.warning("approximant %s: %s is not made to be cut at an order", text, model.name)
    return model


def require_approximants(bank: Bank, advice: str = "choose another with --approximant") -> None:
    """Refuse, by name and with the cause, a waveform model that cannot make its rows here."""
    for name in np.unique(bank.approximant).tolist():
        model = parse_model(name)
        own = bank.take(bank.approximant == name)
        try:
            model.require_spins(aligned=bool(own.spin1z.any() or own.spin2z.any()), in_plane=False)
        except InputError as error:
            raise InputError(f"{error}; {advice}") from error
        if has_closed_form(name):
            if not model.has_tides and (own.lambda1.any() or own.lambda2.any()):
                _warn_of_tides(model.name)
            continue
        try:
            templates_at(own.take(slice(1)).starting_from(_PROBE_HZ), np.array([_PROBE_HZ]))
        except InputError as error:
            raise InputError(f"approximant {error}; {advice}") from error


@cache
def has_closed_form(name: str) -> bool:
    """Tell whether LAL evaluates the model at any frequency. Refuse a name it does not know."""
    model = parse_model(name)
    if not model.is_frequency_domain:
        return False
    mass = np.array([1.5 if model.needs_neutron_star else 10.0])
    probe = Bank.from_columns({"mass1": 2 * mass, "mass2": mass}).starting_from(_PROBE_HZ)
    try:
        with lal_debug_level(0):
            _closed_form(probe, model, as_sequence(np.array([_PROBE_HZ, _PROBE_HZ + 1])))(0)
    except RuntimeError:
        return False  # `_tabulated` has the last word, and reports why if it fails too.
    return True


def polarizations(
    parameters: Mapping[str, Any], length_s: int, *, starts_early: bool = True
) -> tuple[Array, Array]:
    """Return the spectra of plus and cross, merging at time zero, in steps of 1 / `length_s`.

    Parameters
    ----------
    parameters : mapping
        PyCBC's, with the model under LAL's name.
    length_s : int
        At least the waveform's length.
    starts_early : bool
        Whether ``f_lower`` is a tenth or more below the band that is wanted. A time series then
        fades in over its first quarter, which is 1 - 0.9^(8/3). If not, it does in two cycles.

    Raises
    ------
    ValueError
        With LAL's own account of why it cannot make the waveform.
    """
    from pycbc import waveform

    model = parse_model(parameters["approximant"])
    if model.name in without_multibanding.MODELS:
        with lal_debug_level(0):
            return _with_cause(
                without_multibanding.spectra, {**parameters, "delta_f": 1 / length_s}
            )
    if model.is_frequency_domain:
        with lal_debug_level(0):
            make = partial(waveform.get_fd_waveform, **parameters, delta_f=1 / length_s)
            plus, cross = _with_cause(make)
        return plus.numpy(), cross.numpy()
    if model.name == "EccentricTD":
        eccentricity = max(parameters.get("eccentricity", 0), _LEAST_ECCENTRICITY)
        parameters = {**parameters, "eccentricity": eccentricity}
    rate_hz = _rate_hz(model, total_mass=parameters["mass1"] + parameters["mass2"])
    with lal_debug_level(0):
        pair = _with_cause(partial(waveform.get_td_waveform, **parameters, delta_t=1 / rate_hz))
    fade_samples = (len(pair[0]) - 1) / 4
    if not starts_early:
        fade_samples = min(fade_samples, 2 * rate_hz / parameters["f_lower"])
    fade = ramp(np.arange(len(pair[0])) / fade_samples)
    # h(f) = dt exp(-2 pi i f t0) DFT(h), for samples dt apart that start at t0.
    f = np.fft.rfftfreq(length_s * rate_hz, 1 / rate_hz)
    shift = np.exp(-2j * np.pi * f * float(pair[0].start_time)) / rate_hz
    plus, cross = (np.fft.rfft(h.numpy() * fade, length_s * rate_hz) * shift for h in pair)
    return plus, cross


def _split_order(text: str) -> tuple[str, int]:
    """Return a name in lower case without its suffix, and the order that the suffix gives."""
    for order, suffix in enumerate(_ORDER_SUFFIXES):
        if text.endswith(suffix.lower()):
            return text[: -len(suffix)], order
    return text, HIGHEST_ORDER


@cache
def _lal_models() -> dict[str, Model]:
    """Return the models that LAL can make, by their names in lower case."""
    models = {}
    for number in range(lalsimulation.NumApproximants):
        in_time = lalsimulation.SimInspiralImplementedTDApproximants(number)
        if in_time or lalsimulation.SimInspiralImplementedFDApproximants(number):
            name = lalsimulation.GetStringFromApproximant(number)
            models[name.lower()] = Model(name, number)
    return models


@cache
def _warn_of_tides(name: str) -> None:
    _log.warning("approximant %s has no tides, so its rows' lambda1 and lambda2 are not used", name)


def _rate_hz(model: Model, total_mass: float) -> int:
    """Return a sample rate that holds the model's ringdown, since it refuses one that does not.

    The (2, 2) mode rings at up to 1 / (2 pi M), or 1600 Hz at 20 solar masses, and the (5, 5) mode
    at up to 2.5 times that.
    """
    light_below_msun = 50 if "HM" in model.name else 20
    return 16384 if total_mass < light_below_msun and not model.is_post_newtonian else 4096


def as_sequence(frequencies_hz: Array) -> object:
    """Return frequencies in the form that LAL takes."""
    sequence = lal.CreateREAL8Vector(len(frequencies_hz))
    sequence.data = frequencies_hz
    return sequence


def _closed_form(bank: Bank, model: Model, sequence: object) -> Callable[[int], Array]:
    """Return what makes a row's waveform. It is called for millions, so all else is done before."""
    # PyCBC refers TaylorF2's phase to the merger, and that of the other models to `f_lower`.
    f_ref = bank.f_lower * (model.name != "TaylorF2")
    nil = np.zeros(len(bank))
    masses_kg = bank.mass1 * lal.MSUN_SI, bank.mass2 * lal.MSUN_SI
    spins = nil, nil, bank.spin1z, nil, nil, bank.spin2z
    phase = inclination = nil
    arguments = np.column_stack([phase, *masses_kg, *spins, f_ref, nil + MPC_M, inclination])
    has_tides = model.has_tides and (bank.lambda1.any() or bank.lambda2.any())

    def make(row: int) -> Array:
        extras = lal.CreateDict()
        if has_tides:
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(extras, bank.lambda1[row])
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(extras, bank.lambda2[row])
        if model.phase_order != HIGHEST_ORDER:
            lalsimulation.SimInspiralWaveformParamsInsertPNPhaseOrder(extras, model.phase_order)
        plus, _ = lalsimulation.SimInspiralChooseFDWaveformSequence(
            *arguments[row].tolist(), extras, model.number, sequence
        )
        return np.array(plus.data.data)

    return make


def _tabulated(bank: Bank, row: int, model: Model, frequencies_hz: Array) -> Array:
    """Make the waveform at full resolution, and interpolate its amplitude and phase."""
    parameters = {name: column[row].item() for name, column in bank.columns().items()}
    parameters.update(
        dict.fromkeys(IN_PLANE, 0.0),
        approximant=model.name,
        phase_order=model.phase_order,
        f_lower=_HEAD_START * bank.f_lower[row],
        f_ref=bank.f_lower[row] if model.is_frequency_domain else 0,
    )
    mchirp = chirp_mass(bank.mass1[row], bank.mass2[row])
    duration_s = newtonian_duration_s(mchirp, parameters["f_lower"])
    # In four times the duration, the phase turns by less than pi / 2 from one bin to the next.
    length_s = 2 ** int(np.ceil(np.log2(4 * duration_s + 8)))
    spectrum, _ = polarizations(parameters, length_s)
    grid = np.arange(len(spectrum)) / length_s
    amplitude = np.interp(frequencies_hz, grid, np.abs(spectrum), right=0)
    phase = np.interp(frequencies_hz, grid, np.unwrap(np.angle(spectrum)))
    return np.asarray(amplitude * np.exp(1j * phase))


def final_frequencies_hz(bank: Bank) -> Array:
    """Return where TaylorF2 ends: at the last stable orbit, or where the stars touch.

    The last stable orbit is Schwarzschild's, f = c^3 / (6^(3/2) pi G M), for the total mass M.
    """
    names = set(bank.approximant.tolist())
    inspiral = np.isin(bank.approximant, [n for n in names if parse_model(n).name == "TaylorF2"])
    isco = 1 / (6**1.5 * np.pi * (bank.mass1 + bank.mass2) * lal.MTSUN_SI)
    ends = np.where(inspiral, isco, np.inf)
    for row in np.flatnonzero(inspiral & (bank.lambda1 + bank.lambda2 > 0)):
        contact = lalsimulation.SimInspiralContactFrequency(
            bank.mass1[row], bank.lambda1[row], bank.mass2[row], bank.lambda2[row]
        )
        ends[row] = min(ends[row], contact)
    return ends


def _with_cause(call: Callable[..., T], *arguments: object) -> T:
    """Call LAL. If it fails, raise a ValueError that says why.

    LAL's exception has only the class of the error, and the cause goes to the terminal. So a call
    that has failed is made once more, and what it prints is kept.
    """
    try:
        return call(*arguments)
    except RuntimeError as error:
        printed = StringIO()
        was_redirected = lal.swig_redirect_standard_output_error(True)
        try:
            with (
                redirect_stderr(printed),
                lal_debug_level(lal.LALERRORBIT),
                suppress(RuntimeError),
            ):
                call(*arguments)
        finally:
            lal.swig_redirect_standard_output_error(was_redirected)
        first_line = printed.getvalue().strip().partition("\n")[0]
        cause = re.sub(r"^XLAL Error - [^:]*(:\d+\))?: ", "", first_line).rstrip(". ")
        raise ValueError(cause or str(error)) from error


@contextmanager
def lal_debug_level(level: int) -> Iterator[None]:
    """Set what LAL prints. At 0, it keeps quiet about errors that are raised anyway."""
    before = lal.GetDebugLevel()
    lal.ClobberDebugLevel(level)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(before)

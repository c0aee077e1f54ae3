"""Templates at chosen frequencies, in PyCBC's conventions of time, phase and distance."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import lal
import lalsimulation
import numpy as np

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array, ramp
from stream_rp.errors import InputError

_MPC_M = 1e6 * lal.PC_SI
_HEAD_START = 0.8
"""Tabulated waveforms start at this fraction of `f_lower`, so that they are smooth above it."""


def templates_at(bank: Bank, frequencies_hz: Array) -> Array:
    """Return each row's plus polarization at 1 Mpc, face on, with its merger at time zero.

    The result has shape (templates, frequencies). It is not cut at `f_lower` or at `f_final`, so
    that it stays smooth: see `in_band`.
    """
    sequence = _as_sequence(frequencies_hz)
    waveforms = np.empty((len(bank), len(frequencies_hz)), np.complex128)
    for row, name in enumerate(bank.approximant.tolist()):
        try:
            if has_closed_form(name):
                waveforms[row] = _closed_form(bank, row, name, sequence)
            else:
                waveforms[row] = _tabulated(bank, row, frequencies_hz)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{name} cannot make {describe(bank, row)}: {error}") from error
    return waveforms


def in_band(bank: Bank, frequencies_hz: Array) -> Array:
    """Return which of the (templates, frequencies) lie between each row's start and end."""
    ends = _f_final_hz(bank)
    return np.asarray((frequencies_hz >= bank.f_lower[:, None]) & (frequencies_hz <= ends[:, None]))


def describe(bank: Bank, row: int) -> str:
    """Name a template in a message."""
    return (
        f"the template with masses {bank.mass1[row]:.4g} and {bank.mass2[row]:.4g} and spins "
        f"{bank.spin1z[row]:.3g} and {bank.spin2z[row]:.3g}"
    )


def newtonian_duration_s(mchirp: Array, f_hz: Array | float) -> Array:
    """Return the leading-order time from `f_hz` to merger."""
    return np.asarray(5 / 256 * (mchirp * lal.MTSUN_SI) ** (-5 / 3) * (np.pi * f_hz) ** (-8 / 3))


@cache
def has_closed_form(name: str) -> bool:
    """Tell whether LAL evaluates the model at any frequency. Refuse a name it does not know."""
    with _quiet_lal():
        try:
            number = _model_number(name)
        except RuntimeError:
            raise InputError(f"approximant {name} is not a waveform model that LAL knows") from None
        if not lalsimulation.SimInspiralImplementedFDApproximants(number):
            return False
        mass = np.array([1.5 if _has_neutron_stars(name) else 10.0])
        probe = Bank.from_columns({"mass1": 2 * mass, "mass2": mass, "f_lower": np.array([30.0])})
        try:
            _closed_form(probe, 0, name, _as_sequence(np.array([30.0, 31.0])))
        except RuntimeError:
            return False  # `_tabulated` has the last word, and reports why if it fails too.
    return True


def require_approximants(bank: Bank) -> None:
    """Refuse, by name, a waveform model that cannot be had here."""
    names, rows = np.unique(bank.approximant, return_index=True)
    for name, row in zip(names.tolist(), rows, strict=True):
        if has_closed_form(name):
            continue
        try:
            with _quiet_lal():
                templates_at(bank.take(slice(row, row + 1)).starting_from(30), np.array([30.0]))
        except InputError as error:
            raise InputError(
                f"approximant {name} cannot be had here; it may need a data file on LAL_DATA_PATH. "
                f"Choose another with --approximant ({error})"
            ) from error


@contextmanager
def _quiet_lal() -> Iterator[None]:
    """Keep LAL from printing an error that reaches the caller as an exception anyway."""
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)


def model_name(text: str) -> str:
    """Return the model in a name such as ``TaylorT4threePointFivePN``."""
    has_closed_form(text)
    return str(lalsimulation.GetStringFromApproximant(_model_number(text)))


@cache
def _model_number(name: str) -> int:
    return int(lalsimulation.GetApproximantFromString(name))


def _has_neutron_stars(name: str) -> bool:
    return "tidal" in name.lower() or "nsbh" in name.lower()


def _as_sequence(frequencies_hz: Array) -> object:
    sequence = lal.CreateREAL8Vector(len(frequencies_hz))
    sequence.data = frequencies_hz
    return sequence


def _closed_form(bank: Bank, row: int, name: str, sequence: object) -> Array:
    extras = lal.CreateDict()
    if _has_neutron_stars(name) or name.lower().startswith("taylor"):
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(extras, bank.lambda1[row])
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(extras, bank.lambda2[row])
    # PyCBC refers TaylorF2's phase to the merger, and that of the other models to `f_lower`.
    f_ref = 0.0 if name == "TaylorF2" else bank.f_lower[row]
    masses = bank.mass1[row] * lal.MSUN_SI, bank.mass2[row] * lal.MSUN_SI
    spins = 0.0, 0.0, bank.spin1z[row], 0.0, 0.0, bank.spin2z[row]
    plus, _ = lalsimulation.SimInspiralChooseFDWaveformSequence(
        0.0, *masses, *spins, f_ref, _MPC_M, 0.0, extras, _model_number(name), sequence
    )
    return np.array(plus.data.data)


def polarizations(parameters: Mapping[str, Any], length_s: int) -> tuple[Array, Array]:
    """Return the spectra of plus and cross, merging at time zero, for PyCBC's `parameters`."""
    from pycbc import waveform

    if lalsimulation.SimInspiralImplementedFDApproximants(_model_number(parameters["approximant"])):
        plus, cross = waveform.get_fd_waveform(**parameters, delta_f=1 / length_s)
        return plus.numpy(), cross.numpy()
    # The models with a ringdown refuse a rate that cannot hold it.
    light = parameters["mass1"] + parameters["mass2"] < 20
    rate_hz = 16384 if light and "Taylor" not in parameters["approximant"] else 4096
    pair = waveform.get_td_waveform(**{**parameters, "f_ref": 0}, delta_t=1 / rate_hz)
    f = np.fft.rfftfreq(length_s * rate_hz, 1 / rate_hz)
    shift = np.exp(-2j * np.pi * f * float(pair[0].start_time)) / rate_hz
    fade = ramp(np.linspace(0, 4, len(pair[0])))
    plus, cross = (np.fft.rfft(h.numpy() * fade, length_s * rate_hz) * shift for h in pair)
    return plus, cross


def _tabulated(bank: Bank, row: int, frequencies_hz: Array) -> Array:
    """Make the waveform at full resolution, and interpolate its amplitude and phase."""
    parameters = {name: column[row].item() for name, column in bank.columns().items()}
    parameters.update(f_lower=_HEAD_START * bank.f_lower[row], f_ref=bank.f_lower[row])
    parameters["approximant"] = model_name(parameters["approximant"])
    duration_s = newtonian_duration_s(
        chirp_mass(bank.mass1[row], bank.mass2[row]), parameters["f_lower"]
    )
    length_s = 2 ** int(np.ceil(np.log2(4 * duration_s + 8)))
    spectrum, _ = polarizations(parameters, length_s)
    grid = np.arange(len(spectrum)) / length_s
    amplitude = np.interp(frequencies_hz, grid, np.abs(spectrum), right=0)
    phase = np.interp(frequencies_hz, grid, np.unwrap(np.angle(spectrum)))
    return np.asarray(amplitude * np.exp(1j * phase))


def _f_final_hz(bank: Bank) -> Array:
    """Return where TaylorF2 ends: at the last stable orbit, or where the stars touch."""
    inspiral = bank.approximant == "TaylorF2"
    isco = 1 / (6**1.5 * np.pi * (bank.mass1 + bank.mass2) * lal.MTSUN_SI)
    ends = np.where(inspiral, isco, np.inf)
    for row in np.flatnonzero(inspiral & (bank.lambda1 + bank.lambda2 > 0)):
        contact = lalsimulation.SimInspiralContactFrequency(
            bank.mass1[row], bank.lambda1[row], bank.mass2[row], bank.lambda2[row]
        )
        ends[row] = min(ends[row], contact)
    return ends

"""Templates at chosen frequencies, in PyCBC's conventions of time, phase and distance."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import lal
import lalsimulation
import numpy as np

from stream_rp.arrays import Array
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.errors import InputError
from stream_rp.windows import ramp

_MPC_M = 1e6 * lal.PC_SI
_TIME_DOMAIN_RATE_HZ = 4096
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
        mass = np.array([1.5 if "Tidal" in name or "NSBH" in name else 10.0])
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


@cache
def _model_number(name: str) -> int:
    return int(lalsimulation.GetApproximantFromString(name))


def _as_sequence(frequencies_hz: Array) -> object:
    sequence = lal.CreateREAL8Vector(len(frequencies_hz))
    sequence.data = frequencies_hz
    return sequence


def _closed_form(bank: Bank, row: int, name: str, sequence: object) -> Array:
    extras = lal.CreateDict()
    if "Tidal" in name or "NSBH" in name or name.startswith("Taylor"):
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


def _tabulated(bank: Bank, row: int, frequencies_hz: Array) -> Array:
    """Make the waveform at full resolution, and interpolate its amplitude and phase."""
    from pycbc import waveform

    parameters = {name: column[row].item() for name, column in bank.columns().items()}
    parameters.update(f_lower=_HEAD_START * bank.f_lower[row])
    mchirp = chirp_mass(bank.mass1[row], bank.mass2[row])
    length_s = 2 ** int(
        np.ceil(np.log2(4 * newtonian_duration_s(mchirp, parameters["f_lower"]) + 8))
    )
    if parameters["approximant"] in waveform.fd_approximants():
        plus, _ = waveform.get_fd_waveform(
            **parameters, f_ref=bank.f_lower[row], delta_f=1 / length_s
        )
        spectrum = plus.numpy()
    else:
        plus, _ = waveform.get_td_waveform(**parameters, delta_t=1 / _TIME_DOMAIN_RATE_HZ)
        series = plus.numpy() * ramp(np.linspace(0, 4, len(plus)))
        spectrum = np.fft.rfft(series, length_s * _TIME_DOMAIN_RATE_HZ) / _TIME_DOMAIN_RATE_HZ
        spectrum *= np.exp(
            -2j * np.pi * np.arange(len(spectrum)) / length_s * float(plus.start_time)
        )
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

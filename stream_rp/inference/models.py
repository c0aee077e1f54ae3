"""LAL's waveforms of drawn binaries, by azimuthal order m and by circular polarization.

With the complex antenna pattern F = F+ + i Fx and the orbit's phase, a detector has at 1 Mpc

    h = sum_m exp(i m phase) (conj(F) R_m + F L_m),    R, L = (h+ +- i hx) / 2.

That is exact for these models, if the spins are given relative to J and the line of sight, as
Bilby's are. The binary's mirror image has R and L exchanged.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import lal
import lalsimulation
import numpy as np

from stream_rp.bank.waveforms import MPC_M, as_sequence, lal_debug_level
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.inference.coordinates import Binaries
from stream_rp.inference.priors import Priors

REFERENCE_HZ = 20.0
"""Spins and phase are those at this frequency."""
_FURTHER_MODES = ((3, 2), (2, 1), (3, 3), (4, 4))
"""IMRPhenomXPHM's beside (2, 2), in the frame that follows the orbit."""


def orders_of(priors: Priors) -> Array:
    """Return the m that a kind of binary has, with the dominant one first."""
    return np.array([m for _, m in _FURTHER_MODES] if priors.binary == "precessing" else [2])


def dominant(binaries: Binaries, frequencies_hz: Array) -> Array:
    """Return the (n, 2, frequencies) R and L of the mode (2, 2)."""
    priors = binaries.priors
    name = "IMRPhenomXP" if priors.binary == "precessing" else priors.approximant
    extras = _tides(binaries) if priors.binary == "tidal" else [None] * len(binaries)
    return _circular(list(_arguments(binaries)), extras, name, frequencies_hz)


def further(binaries: Binaries, frequencies_hz: Array) -> Array:
    """Return the (n, orders, 2, frequencies) R and L of all other modes."""
    if binaries.priors.binary != "precessing":
        return np.zeros((len(binaries), 1, 2, len(frequencies_hz)), np.complex128)
    arguments, name = list(_arguments(binaries)), binaries.priors.approximant
    by_mode = [
        _circular(arguments, [_only(*mode)] * len(binaries), name, frequencies_hz)
        for mode in _FURTHER_MODES
    ]
    return np.stack(by_mode, axis=1)


def _arguments(binaries: Binaries) -> Iterator[tuple[float, ...]]:
    """Yield LAL's phase, masses, spins, reference frequency, distance and inclination."""
    masses_kg = binaries.mass_1 * lal.MSUN_SI, binaries.mass_2 * lal.MSUN_SI
    if binaries.priors.binary != "precessing":
        columns = (*masses_kg, binaries.chi_1, binaries.chi_2, binaries.theta_jn)
        for mass1, mass2, spin1, spin2, inclination in np.column_stack(columns).tolist():
            yield 0, mass1, mass2, 0, 0, spin1, 0, 0, spin2, REFERENCE_HZ, MPC_M, inclination
        return
    (a_1, tilt_1), (a_2, tilt_2) = binaries.spin(1), binaries.spin(2)
    angles = binaries.azimuth("phi_jl"), tilt_1, tilt_2, binaries.azimuth("phi_12")
    for row in np.column_stack([binaries.theta_jn, *angles, a_1, a_2, *masses_kg]).tolist():
        inclination, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
            *row, REFERENCE_HZ, 0
        )
        yield 0, *row[-2:], *spins, REFERENCE_HZ, MPC_M, inclination


def _circular(
    arguments: Sequence[tuple[float, ...]], extras: Sequence[Any], name: str, frequencies_hz: Array
) -> Array:
    sequence, model = as_sequence(frequencies_hz), getattr(lalsimulation, name)
    linear = np.empty((len(arguments), 2, len(frequencies_hz)), np.complex128)
    with lal_debug_level(0):
        for row, own, extra in zip(linear, arguments, extras, strict=True):
            try:
                plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
                    *own, extra, model, sequence
                )
            except RuntimeError as error:
                masses = " and ".join(f"{kg / lal.MSUN_SI:.4g}" for kg in own[1:3])
                raise InputError(f"{name} cannot make the masses {masses} ({error})") from error
            row[0], row[1] = plus.data.data, cross.data.data
    plus, turned = linear[:, 0] / 2, linear[:, 1] * 0.5j
    return np.stack([plus + turned, plus - turned], axis=1)


def _only(degree: int, order: int) -> Any:
    modes, extras = lalsimulation.SimInspiralCreateModeArray(), lal.CreateDict()
    lalsimulation.SimInspiralModeArrayActivateMode(modes, degree, order)
    lalsimulation.SimInspiralWaveformParamsInsertModeArray(extras, modes)
    return extras


def _tides(binaries: Binaries) -> list[Any]:
    each = [lal.CreateDict() for _ in range(len(binaries))]
    for extras, first, second in zip(each, *map(binaries.deformability, (1, 2)), strict=True):
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(extras, first)
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(extras, second)
    return each

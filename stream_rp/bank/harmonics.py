"""The further harmonics of a template: its higher modes, and the sidebands of precession.

A signal is a sum of chirps, whose amplitudes and phases depend on how its source lies. A template
is the loudest of them. Seen at the inclination i, the mode (m, m) has sin(i)^(m - 2) times the
waveform that is given here, and the same polarization as the template.

A template may stand for any of the five harmonics of precession.py. So its sidebands are the two
on each side of it,

    h_n(f) = h(f) (b exp(-i alpha))^n,    n = 1, -1, 2, -2.
"""

from dataclasses import replace

import lal
import lalsimulation
import numpy as np

from stream_rp.bank import precession
from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import MPC_M, as_sequence, in_band, lal_debug_level, polar_templates
from stream_rp.core.arrays import Array, phasors, wrapped

_EDGE_ON = {3: (21 / 10) ** 0.5, 4: (63 / 20) ** 0.5}
"""The spin-weighted spherical harmonic (m, m) over (2, 2), in the orbit's plane."""
_FACE_ON = (5 / (16 * np.pi)) ** 0.5
"""The plus polarization of a face-on source, over LAL's mode (2, -2)."""
_LEAST_RATIO = 1.02
"""Equal bodies have no mode 33. Its shape is taken at this mass ratio, where it is 0.5% of 22."""


def higher_mode(bank: Bank, m: int, frequencies_hz: Array) -> Array:
    """Return the (templates, frequencies) mode (m, m) at 1 Mpc, for rising frequencies.

    It is IMRPhenomXHM's. The mode passes f when the template passes 2 f / m. Whatever the
    template's model adds to the phase there, such as a time zero, the mode has m / 2 times.
    """
    dominant_hz = frequencies_hz * 2 / m
    earlier = replace(bank, f_lower=bank.f_lower * 2 / m)
    _, phase = polar_templates(earlier, dominant_hz)
    beyond = np.unwrap(phase - np.angle(_lal_mode(bank, 2, dominant_hz)))
    mode = _lal_mode(bank, m, frequencies_hz) * (_FACE_ON * _EDGE_ON[m])
    return np.asarray(mode * phasors(wrapped(m / 2 * beyond)) * in_band(earlier, dominant_hz))


def _lal_mode(bank: Bank, m: int, frequencies_hz: Array) -> Array:
    sequence = as_sequence(frequencies_hz)
    mass1 = np.maximum(bank.mass1, _LEAST_RATIO * bank.mass2)
    # The chirp mass stays, and with it the rough course of the phase.
    scale = (bank.mass1 / mass1) ** 0.5 * lal.MSUN_SI
    binaries = np.column_stack([mass1 * scale, bank.mass2 * scale, bank.spin1z, bank.spin2z])
    reference_hz = float(frequencies_hz[0])
    make = lalsimulation.SimIMRPhenomXHMFrequencySequenceOneMode
    modes = np.empty((len(bank), len(frequencies_hz)), np.complex128)
    with lal_debug_level(0):
        for row, binary in enumerate(binaries.tolist()):
            modes[row] = make(sequence, *binary, m, -m, MPC_M, 0, reference_hz, None).data.data
    return modes


def sidebands(bank: Bank, in_plane: Array, frequencies_hz: Array) -> Array:
    """Return the (templates, 4, frequencies) h_n / h, with b over its typical value."""
    alpha, _, b = precession.angles(bank, in_plane, frequencies_hz)
    b = (b / np.tan(precession.typical_beta(bank, in_plane) / 2)[:, None]).astype(np.float32)
    turn = phasors(wrapped(-alpha))
    below, above = turn * b, turn.conj() / b
    return np.stack([below, above, below**2, above**2], axis=1)

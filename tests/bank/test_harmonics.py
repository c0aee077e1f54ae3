"""A template's further harmonics, against LAL's precessing waveforms and its modes."""

import lal
import lalsimulation
import numpy as np
import pytest

from helpers import bank_around, psd
from stream_rp.bank import precession
from stream_rp.bank.checking import root_weights
from stream_rp.bank.harmonics import higher_mode, sidebands
from stream_rp.bank.waveforms import as_sequence, templates_at

F_HZ = np.arange(20, 800, 0.25)


def from_lal(binary, model, inclination, phase=0.3, modes=None):
    options = lal.CreateDict()
    if modes:
        array = lalsimulation.SimInspiralCreateModeArray()
        for m in modes:
            lalsimulation.SimInspiralModeArrayActivateMode(array, abs(m), m)
        lalsimulation.SimInspiralWaveformParamsInsertModeArray(options, array)
    spins = (getattr(binary, f"spin{body}{axis}")[0] for body in "12" for axis in "xyz")
    plus, _ = lalsimulation.SimInspiralChooseFDWaveformSequence(
        *(phase, binary.mass1[0] * lal.MSUN_SI, binary.mass2[0] * lal.MSUN_SI, *spins),
        *(20, 1e6 * lal.PC_SI, inclination, options, model, as_sequence(F_HZ)),
    )
    return plus.data.data


def held(signal, waveforms):
    """Return the share of a signal's SNR that some waveforms hold together, at the best time."""
    weights = root_weights(psd(), F_HZ)
    basis, _ = np.linalg.qr((np.atleast_2d(waveforms) * weights).T)
    series = np.fft.ifft(basis.T.conj() * signal * weights, 2**16, norm="forward")
    return np.linalg.norm(series, axis=0).max() / np.linalg.norm(signal * weights)


@pytest.mark.parametrize(
    ("masses", "spins"),
    [((12, 1.5), (0.7, 0, 0.3)), ((30, 6), (0.3, -0.5, -0.1)), ((40, 12), (0, 0.8, 0.2))],
)
def test_a_precessing_row_and_its_sidebands_hold_lals_waveform(masses, spins):
    own = dict(zip(("spin1x", "spin1y", "spin1z"), spins, strict=True))
    row = bank_around(*masses, 1, approximant="IMRPhenomXAS", **own).starting_from(20)
    signal = from_lal(row, lalsimulation.IMRPhenomXP, inclination=1.1)
    leading = templates_at(row, F_HZ)
    further = leading * sidebands(row, precession.in_plane_spin(row), F_HZ)[0]
    assert held(signal, np.vstack([leading, further])) > 0.975
    aligned = bank_around(*masses, 1, approximant="IMRPhenomXAS", spin1z=spins[2]).starting_from(20)
    assert held(signal, templates_at(aligned, F_HZ)) < 0.9


@pytest.mark.parametrize("m", [3, 4])
def test_a_mode_has_lals_shape_and_strength(m):
    row = bank_around(90, 15, 1, approximant="IMRPhenomXAS", spin1z=0.4).starting_from(20)
    inclination = 1.0
    theirs = from_lal(row, lalsimulation.IMRPhenomXHM, inclination, modes=(m, -m))
    ours = higher_mode(row, m, F_HZ)[0]
    expected = abs(ours) * np.sin(inclination) ** (m - 2) * (1 + np.cos(inclination) ** 2) / 2
    assert held(theirs, ours) > 0.9999
    np.testing.assert_allclose(abs(theirs[:400]), expected[:400], rtol=1e-3)


def test_a_little_spin_in_the_plane_leaves_the_template_as_it_was():
    aligned, tilted = (bank_around(20, 8, 1, spin1x=own).starting_from(20) for own in (0, 1e-3))
    assert held(templates_at(aligned, F_HZ)[0], templates_at(tilted, F_HZ)) > 0.9999
    assert aligned.digest() != tilted.digest()

"""IMRPhenomXHM and IMRPhenomXPHM, with every mode evaluated at every frequency.

By default LAL interpolates the modes between bands. For some long waveforms that end at a given
frequency, that writes beyond an array, and the process dies then or later (LALSimulation 7.0).
PyCBC has no argument that turns it off.
"""

from collections.abc import Mapping
from typing import Any

import lal
import lalsimulation

from stream_rp.core.arrays import Array

MODELS = ("IMRPhenomXHM", "IMRPhenomXPHM")
_SPINS = ("spin1x", "spin1y", "spin1z", "spin2x", "spin2y", "spin2z")
_ORBIT = ("inclination", "coa_phase", "long_asc_nodes", "eccentricity", "mean_per_ano")
_FREQUENCIES = ("delta_f", "f_lower", "f_final", "f_ref")


def spectra(parameters: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return plus and cross, given the arguments of PyCBC's `get_fd_waveform`."""
    from pycbc.waveform import waveform

    whole = waveform.props(None, **parameters)
    options = waveform._check_lal_pars(whole)
    lalsimulation.SimInspiralWaveformParamsInsertPhenomXHMThresholdMband(options, 0)
    plus, cross = lalsimulation.SimInspiralChooseFDWaveform(
        *(float(whole[name]) * lal.MSUN_SI for name in ("mass1", "mass2")),
        *(float(whole[name]) for name in _SPINS),
        float(whole["distance"]) * 1e6 * lal.PC_SI,
        *(float(whole[name]) for name in (*_ORBIT, *_FREQUENCIES)),
        options,
        lalsimulation.GetApproximantFromString(whole["approximant"]),
    )
    return plus.data.data.copy(), cross.data.data.copy()

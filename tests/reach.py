"""The volume in which signals have some optimal SNR, by PyCBC and astropy alone."""

from functools import cache

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from pycbc.detector import Detector
from pycbc.filter import sigma
from pycbc.waveform import get_fd_waveform

import oracle
from helpers import GPS

UNIVERSE = FlatLambdaCDM(67.9, 0.3065)


@cache
def integrated_volume(mass, detectors=("H1",), snr=8):
    """Integrate dVc / (1 + z) times the share of directions and orientations above an SNR.

    It is in Gpc^3, for two bodies of this source-frame mass without spin, at design sensitivity.
    """
    rng = np.random.default_rng(0)
    ra, psi = rng.uniform(0, 2 * np.pi, (2, 200_000))
    sin_dec, cos_iota = rng.uniform(-1, 1, (2, 200_000))
    squares = 0
    for name in detectors:
        plus, cross = Detector(name).antenna_pattern(ra, np.arcsin(sin_dec), psi, GPS)
        squares += (plus * (1 + cos_iota**2) / 2) ** 2 + (cross * cos_iota) ** 2
    factors = np.sort(np.sqrt(squares))
    z = np.linspace(0.01, 3, 80)
    overhead = []
    for own, distance in zip(z, UNIVERSE.luminosity_distance(z).value, strict=True):
        source = {"mass1": mass * (1 + own), "mass2": mass * (1 + own), "distance": distance}
        h, _ = get_fd_waveform(
            approximant="IMRPhenomXAS", f_lower=20, f_final=oracle.RATE / 2, delta_f=0.5, **source
        )
        overhead.append(sigma(h, oracle.psd_series(2), 20, 1000))
    share = 1 - np.searchsorted(factors, snr / np.array(overhead)) / len(factors)
    assert share[-1] == 0
    volumes = 4 * np.pi * UNIVERSE.differential_comoving_volume(z).to_value("Gpc3/sr")
    return np.trapezoid(share * volumes / (1 + z), z)

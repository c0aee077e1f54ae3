"""The templates that are cut for an early warning."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from stream_rp.bank.coarse import coarse_frequencies
from stream_rp.bank.covering import Cover, Shapes
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import newtonian_duration_s
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import NARROWEST_BAND_HZ, NEUTRON_STAR_BELOW_MSUN

_log = logging.getLogger(__name__)

_LEAST_WARNING_S = 1.0
_MATCH = 0.985
"""A cut template is left out if another matches it this well. The bank's own loss comes on top."""
_STRIP = 4000


def require_warnings(bank: Bank, cuts_hz: Sequence[float]) -> None:
    """Warn of the cuts that no template serves, and refuse if that is so for all."""
    idle = [f"{cut_hz:g}" for cut_hz in cuts_hz if len(_rows_that_warn(bank, cut_hz)) == 0]
    cause = (
        f"early warning at {', '.join(idle)} Hz has no template: it needs two neutron stars that "
        f"start {NARROWEST_BAND_HZ:g} Hz below the cut, and merge {_LEAST_WARNING_S:g} s after it"
    )
    if idle and len(idle) == len(cuts_hz):
        raise InputError(cause)
    if idle:
        _log.warning("%s", cause)


def _rows_that_warn(bank: Bank, cut_hz: float) -> Array:
    """Return the pairs of neutron stars that begin well below a cut, and merge well after it."""
    lead_s = newtonian_duration_s(chirp_mass(bank.mass1, bank.mass2), cut_hz)
    in_band = bank.f_lower + NARROWEST_BAND_HZ <= cut_hz
    are_stars = bank.mass1 <= NEUTRON_STAR_BELOW_MSUN
    return np.flatnonzero(are_stars & in_band & (lead_s >= _LEAST_WARNING_S))


def rows_to_cut(bank: Bank, cut_hz: float, whitening: Whitening) -> Array:
    """Return enough of those to match all. Cut templates resemble each other more than whole."""
    rows = _rows_that_warn(bank, cut_hz)
    if len(rows) == 0:
        return rows
    frequencies_hz = coarse_frequencies(bank.f_lower[rows].min(), cut_hz)
    by_chirp = rows[np.argsort(chirp_mass(bank.mass1[rows], bank.mass2[rows]))]
    kept = []
    for strip in np.array_split(by_chirp, math.ceil(len(rows) / _STRIP)):
        shapes = Shapes.of(bank.take(strip), whitening, frequencies_hz)
        kept.append(strip[Cover(shapes, frequencies_hz).extend(shapes, _MATCH)])
    return np.sort(np.concatenate(kept))

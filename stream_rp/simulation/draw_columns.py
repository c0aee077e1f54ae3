"""The draw densities of an HDF5 set, under the names of the LVK's releases.

Names and variables are as gwpopulation_pipe 0.4.3 reads them, in its vt_helper.py.
"""

import logging
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from stream_rp.bank import cosmology
from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment, to_samples
from stream_rp.errors import InputError
from stream_rp.io.hdf_columns import Column, columns_of
from stream_rp.io.reading import stamped_kind
from stream_rp.simulation.draw_record import (
    ALIGNED,
    CARTESIAN,
    MASSES_AND_REDSHIFT,
    POPULATION,
    Draws,
)
from stream_rp.simulation.injection_table import InjectionSet
from stream_rp.simulation.masses import MASS_BINS
from stream_rp.simulation.reference import reference_population

_log = logging.getLogger(__name__)

KIND = "sensitivity"
"""That of our own files."""
_SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
_ANGLES = ("magnitude", "polar_angle", "azimuthal_angle")
_POLAR = [f"spin{body}_{part}" for body in "12" for part in _ANGLES]
_JOINT_POLAR = "_".join([MASSES_AND_REDSHIFT, *_POLAR])
_FACTORS = [
    f"lnpdraw_{name}" for name in ("mass1_source", "mass2_source_GIVEN_mass1_source", "z", *_POLAR)
]
"""O4's own releases have these, whose sum is `_JOINT_POLAR`."""
_TIMES = ("total_analysis_time", "analysis_time_s", "analysis_time")


def read_draws(
    file: h5py.File, table: h5py.Group | h5py.Dataset, injections: InjectionSet
) -> Draws | None:
    """Return how the injections in a file's table were drawn, if it tells."""
    stored = _Numbers(dict(columns_of(table)), len(injections))
    spins = {name: injections.values(name) for name in _SPINS}
    if (ln_density := _ln_density(stored, spins)) is None:
        return None
    attributes = {**file.attrs, **table.attrs}
    time = next((name for name in _TIMES if name in attributes), _TIMES[0])
    if lacking := [name for name in ("total_generated", time) if not attributes.get(name)]:
        text = "%s: its draw densities are not used, since it has no attribute %s"
        _log.warning(text, file.filename, " or ".join(lacking))
        return None
    total, time_s = (_positive(attributes, name) for name in ("total_generated", time))

    z = stored.first_of(
        "redshift", "z", otherwise=cosmology.redshift(injections.values("distance"))
    )
    columns = {"redshift": z, "weights": _weights(stored, injections.values("inclination"))}
    for mass in ("mass1", "mass2"):
        source = f"{mass}_source"
        columns[source] = stored.first_of(source, otherwise=injections.values(mass) / (1 + z))
    if stamped_kind(file) == KIND:
        density = next(name for name in (CARTESIAN, ALIGNED, MASSES_AND_REDSHIFT) if name in stored)
        columns[POPULATION] = stored.read(POPULATION, may_be_nil=True)
        shares = np.reshape(attributes["population_mass_shares"], MASS_BINS)
        segments = [Segment(*map(to_samples, own)) for own in file["segments"][()].tolist()]
        label = str(attributes["population"])
    else:
        density = _name_of_density(spins)
        columns[POPULATION], shares = reference_population(columns | spins, density)
        segments = [_span(injections.values("time"))]
        label = f"a set of {total:.0f} draws in {time_s:.0f} s"
    return Draws(
        columns | {density: ln_density}, density, round(total), time_s, segments, shares, label
    )


class _Numbers:
    """A table's columns, each of which must have a number in every row."""

    def __init__(self, columns: Mapping[str, Column], count: int) -> None:
        self._columns = columns
        self._count = count

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def read(self, name: str, *, may_be_nil: bool = False) -> Array:
        """Return a column. With `may_be_nil` it is a logarithm, which may be minus infinity."""
        column = self._columns[name]
        values = column.read() if column.size == self._count else np.empty(0)
        if values.shape != (self._count,) or values.dtype.kind not in "iuf":
            raise InputError(f"column {name} does not hold a number for each injection")
        is_right = np.isfinite(values) | (may_be_nil & np.isneginf(values))
        _require(is_right, name, values)
        return values.astype(float)

    def first_of(self, *names: str, otherwise: Array) -> Array:
        """Return the first of some positive columns that is there."""
        for name in filter(self.__contains__, names):
            values = self.read(name)
            _require(values > 0, name, values)
            return values
        return otherwise


def _require(is_right: Array, name: str, values: Array) -> None:
    if (wrong := np.flatnonzero(~is_right)).size:
        raise InputError(f"injection {wrong[0]}: its {name} is {values[wrong[0]]:g}")


def _positive(attributes: Mapping[str, Any], name: str) -> float:
    value = np.asarray(attributes[name])
    if value.size != 1 or value.dtype.kind not in "iuf" or not 0 < value.item() < np.inf:
        raise InputError(f"its attribute {name} is not a positive number")
    return float(value.item())


def _ln_density(stored: _Numbers, spins: Mapping[str, Array]) -> Array | None:
    """Return ln of the density in source-frame masses, redshift and the spins' components."""
    if "sampling_pdf" in stored:
        return np.asarray(np.log(stored.first_of("sampling_pdf", otherwise=np.empty(0))))
    if CARTESIAN in stored:
        return stored.read(CARTESIAN)
    if _JOINT_POLAR in stored:
        polar = stored.read(_JOINT_POLAR)
    elif all(name in stored for name in _FACTORS if "azimuthal" not in name):
        polar = np.sum(np.broadcast_arrays(*(_factor(stored, name) for name in _FACTORS)), axis=0)
    else:
        # A density without some spins is one in all that the set varies, if those are zero.
        name = _name_of_density(spins)
        return stored.read(name) if name in stored else None
    for body in "12":
        # A volume of spins is a^2 sin(polar angle) for each unit of size and angles.
        in_plane = np.hypot(spins[f"spin{body}x"], spins[f"spin{body}y"])
        volume = in_plane * np.hypot(in_plane, spins[f"spin{body}z"])
        polar = polar - np.log(volume.clip(np.finfo(float).tiny))
    return polar


def _factor(stored: _Numbers, name: str) -> Array | float:
    """Return one of `_FACTORS`. An azimuth whose density is not given is uniform."""
    return stored.read(name) if name in stored else float(-np.log(2 * np.pi))


def _name_of_density(spins: Mapping[str, Array]) -> str:
    """Return the name of a density in just the spins that a set has."""
    axes = {name[-1] for name, values in spins.items() if values.any()}
    return CARTESIAN if axes - {"z"} else ALIGNED if axes else MASSES_AND_REDSHIFT


def _weights(stored: _Numbers, inclination: Array) -> Array:
    """Return the weights of a mixture's parts. They also make the inclinations isotropic."""
    weights = stored.first_of("weights", "mixture_weight", otherwise=np.ones(len(inclination)))
    if "lnpdraw_inclination" in stored:
        isotropic = np.sin(inclination).clip(np.finfo(float).tiny) / 2
        weights = weights * isotropic / np.exp(stored.read("lnpdraw_inclination"))
    return weights


def _span(times_s: Array) -> Segment:
    """Return the time that evenly spread injections stand for."""
    half_step_s = np.ptp(times_s) / max(len(times_s) - 1, 1) / 2
    return Segment(to_samples(times_s.min() - half_step_s), to_samples(times_s.max() + half_step_s))

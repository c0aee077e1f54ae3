"""What the columns of an injection set mean, under the names of PyCBC, LAL and the LVK.

Each column gives a parameter of the signals, or is bookkeeping, or is reported as unused.
"""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from stream_rp.bank import cosmology
from stream_rp.bank.waveforms import parse_model
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.simulation.injection_table import DEFAULTS, InjectionSet

_SPELLINGS = {
    **{name: (name,) for name in DEFAULTS if name != "snr"},
    "time": ("tc", "geocent_end_time", "t_co_gps", "time_geocenter", "gps_time"),
    "mass1": ("mass1", "mass1_det", "mass1_detector"),
    "mass2": ("mass2", "mass2_det", "mass2_detector"),
    "distance": ("distance", "d_lum", "luminosity_distance"),
    "ra": ("ra", "longitude", "right_ascension"),
    "dec": ("dec", "latitude", "declination"),
    "polarization": ("polarization", "psi"),
    "coa_phase": ("coa_phase", "phi_ref"),
    "f_lower": ("f_lower", "f22_start", "waveform_flow"),
    "f_ref": ("f_ref", "f22_ref_spin", "f22_ref", "fref"),
    "approximant": ("approximant", "waveform", "cbc_model"),
    "phase_order": ("phase_order", "phaseO"),
    "amplitude_order": ("amplitude_order", "ampO"),
    "spin_order": ("spin_order", "spinO"),
    "tidal_order": ("tidal_order", "tideO"),
    "mean_per_ano": ("mean_per_ano", "meanPerAno"),
    "long_asc_nodes": ("long_asc_nodes", "longAscNodes"),
    # Parameters are derived from these.
    "nanoseconds": ("geocent_end_time_ns",),
    "more_time": ("t_co_gps_add",),
    "redshift": ("redshift", "z"),
    **{f"mass{n}_source": (f"mass{n}_source", f"srcmass{n}") for n in "12"},
    **{f"spin{n}_a": (f"spin{n}_a", f"spin{n}_magnitude", f"spin{n}_norm") for n in "12"},
    **{f"spin{n}_polar": (f"spin{n}_polar", f"spin{n}_polar_angle", f"spin{n}_tilt") for n in "12"},
    **{
        f"spin{n}_azimuthal": (f"spin{n}_azimuthal", f"spin{n}_azimuthal_angle", f"spin{n}_phi")
        for n in "12"
    },
}
"""The columns that may hold each. Of several, the first is taken, as PyCBC does."""
_MEANINGS = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}
_REQUIRED = ("time", "mass1", "mass2", "distance", "ra", "dec")
_NUMERIC_OPTION = re.compile(
    r"dchi\dl?|dalpha[1-5]|dbeta[1-3]|(dquad_mon|lambda_octu|quadfmode|octufmode)[12]"
)
_TEXT_OPTIONS = ("mode_array", "numrel_data")
"""These and the pattern are further arguments of PyCBC's waveforms, which are passed on."""
_BOOKKEEPING = re.compile(
    r".*_id|source|name|static_args|cmd|injtype|.*end_time(_ns|_gmst)?|eff_dist.*|(.*_)?snr(_.*)?"
    r"|mchirp|mtotal|eta|q|chi_eff|chi_p|src.*|.*_source|comoving_volume|chirp_distance"
    r"|(mchirp|mtotal|chirp_mass|total_mass)_det(ector)?|dluminosity_distance_dredshift|time_[A-Z]"
    r"|row|ln_population_density"
    r"|ln_?pdraw.*|.*sampling_pdf|.*weights?|(.*_)?(i?far|p_?astro|detection_statistic)(_.*)?"
)
"""Labels, other searches' results, and what follows from the parameters. None changes a signal."""
_AS_WE_DO = {
    "amp_order": ["-1", "-1.0"],
    "eccentricity_order": ["-1", "-1.0"],
    "taper": ["", "taper_none", "none", "taper_start", "start"],
    "tc_ref_frame": ["geocentric"],
}
"""Values that ask for what is done anyway. In any other column, that is zero or empty text."""
_HIGHEST_REDSHIFT = 100


def is_parameter(name: str) -> bool:
    """Tell whether a column of this name goes into the signals."""
    return name in _MEANINGS or name in _TEXT_OPTIONS or bool(_NUMERIC_OPTION.fullmatch(name))


def is_bookkeeping(name: str) -> bool:
    """Tell whether a column of this name need not be read."""
    return not is_parameter(name) and bool(_BOOKKEEPING.fullmatch(name))


def asks_for_more(name: str, values: Array) -> bool:
    """Tell whether a column that is no parameter holds anything but its neutral value."""
    if name in _AS_WE_DO:
        words = np.strings.lower(np.unique(values).astype(str))
        return not np.isin(words, _AS_WE_DO[name]).all()
    return bool(values.astype(bool).any())


def without_nans(name: str, values: Array) -> Array:
    """Give the default to the rows in which LAL has marked a parameter as not set."""
    meaning = _MEANINGS.get(name, name)
    if values.dtype.kind != "f" or meaning in _REQUIRED:
        return values
    return np.where(np.isnan(values), DEFAULTS.get(meaning) or 0, values)


def interpret(stored: Mapping[str, Array]) -> tuple[InjectionSet, list[str]]:
    """Return the injections in columns of parameters, and the names of those that are unused."""
    sources = {
        name: present[0]
        for name, spellings in _SPELLINGS.items()
        if (present := [spelling for spelling in spellings if spelling in stored])
    }
    sources |= {name: name for name in stored if name not in _MEANINGS}
    count = max((values.size for values in stored.values()), default=0)
    columns = {name: _typed(name, stored[source]) for name, source in sources.items()}
    for name, values in columns.items():
        if values.size and values.shape not in ((), (1,), (count,)):
            raise InputError(f"column {sources[name]} has shape {values.shape}, not {count}")
    if any(values.size == 0 for values in columns.values()):
        raise InputError("it holds no injections")
    # What is not finite is refused later, by name.
    with np.errstate(all="ignore"):
        _derive_time(columns)
        _derive_from_redshift(columns)
        unused = [sources[name] for body in "12" for name in _derive_spin(columns, body)]
    if lacking := [" or ".join(_SPELLINGS[name]) for name in _REQUIRED if name not in columns]:
        raise InputError(f"it is not an injection set: it lacks {', '.join(lacking)}")
    if "f_lower" in columns:
        # A table has every column, and leaves zero in those that were not set.
        columns["f_lower"] = np.where(columns["f_lower"], columns["f_lower"], DEFAULTS["f_lower"])
    unused += _drop_idle_eccentricity(columns)
    unused += [
        name
        for name in stored
        if name in _MEANINGS and not np.array_equal(stored[name], stored[sources[_MEANINGS[name]]])
        if name not in sources.values()
    ]
    return InjectionSet(columns, count), unused


def _typed(name: str, values: Array) -> Array:
    """Return a column as numbers, or as text. An attribute may hold a number as text."""
    if name in ("approximant", *_TEXT_OPTIONS):
        return values.astype(str, copy=False)
    if values.dtype.kind in "iufU":
        with suppress(ValueError):
            return values.astype(float, copy=False)
    raise InputError(f"column {name} does not hold numbers")


def _derive_time(columns: dict[str, Array]) -> None:
    """Join the parts of a time that LIGO_LW and LAL store apart."""
    later_s = 1e-9 * columns.pop("nanoseconds", 0) + columns.pop("more_time", 0)
    if "time" in columns:
        columns["time"] = np.asarray(columns["time"] + later_s)


def _derive_from_redshift(columns: dict[str, Array]) -> None:
    """Fill in the distance and the detector-frame masses m = (1 + z) m_source, if they lack."""
    z = columns.pop("redshift", None)
    if "distance" not in columns and z is not None:
        columns["distance"] = cosmology.luminosity_distance_mpc(_valid_redshift(z))
    for mass in ("mass1", "mass2"):
        source = columns.pop(f"{mass}_source", None)
        if mass not in columns and source is not None and "distance" in columns:
            own_z = cosmology.redshift(columns["distance"]) if z is None else _valid_redshift(z)
            columns[mass] = np.asarray((1 + own_z) * source)


def _valid_redshift(z: Array) -> Array:
    if (wrong := np.flatnonzero(~((z >= 0) & (z <= _HIGHEST_REDSHIFT)))).size:
        raise InputError(f"injection {wrong[0]}: its redshift is {z.flat[wrong[0]]:g}")
    return z


def _derive_spin(columns: dict[str, Array], body: str) -> list[str]:
    """Fill in a spin's components from its size and angles. Return what is left unused."""
    names = [f"spin{body}_{part}" for part in ("a", "polar", "azimuthal")]
    given = {name: columns.pop(name) for name in names if name in columns}
    components = [f"spin{body}{axis}" for axis in "xyz"]
    if any(name in columns for name in components):
        return []
    if not given.keys() >= set(names[:2]):
        return [name for name, values in given.items() if values.any()]
    size, polar, azimuth = (given.get(name, 0) for name in names)
    # The sine of pi is not quite zero, and a spin that points straight down does not precess.
    in_plane = size * np.round(np.sin(polar), 12)
    values = in_plane * np.cos(azimuth), in_plane * np.sin(azimuth), size * np.cos(polar)
    columns.update(zip(components, map(np.asarray, values), strict=True))
    return []


def _drop_idle_eccentricity(columns: dict[str, Array]) -> list[str]:
    """Take out the eccentricity where the model has none, as LAL does. Say so, if it mattered."""
    if "approximant" not in columns or not np.any(columns.get("eccentricity", 0)):
        return []
    models, rows = np.unique(np.strings.strip(columns["approximant"]), return_inverse=True)
    has_none = [bool(name) and not _is_eccentric(name) for name in models.tolist()]
    idle = np.array(has_none)[rows] & (columns["eccentricity"] != 0)
    columns["eccentricity"] = np.where(idle, 0, columns["eccentricity"])
    return ["eccentricity"] if idle.any() else []


def _is_eccentric(approximant: str) -> bool:
    return approximant.lower() != "spatmplt" and parse_model(approximant).is_eccentric

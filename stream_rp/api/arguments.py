"""The checks on what Python callers pass, which the command line gets from its parser."""

import logging
import numbers
import os
import reprlib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.settings import (
    DETECTORS,
    require_range,
)

if TYPE_CHECKING:
    from stream_rp.io.timeline import Timeline

_log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]


def warn_of_unused_psds(psds: Collection[str], detectors: Collection[str]) -> None:
    """Warn of PSDs that serve none of the searched `detectors`. The PSD "" serves any."""
    searched = ", ".join(detectors)
    for name in psds:
        if name and name not in detectors:
            _log.warning("the PSD for %s has no effect: the search is of %s", name, searched)
    if "" in psds and all(detector in psds for detector in detectors):
        _log.warning("the PSD without a detector has no effect: each of %s has its own", searched)


def typed(name: str, value: Any, kind: type) -> Any:
    """Return a value as Python's own bool, int, float, str or tuple, if that loses nothing."""
    if kind is tuple:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        return tuple(typed(name, item, float) for item in (value if several else [value]))
    if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0:
        value = value.item()
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError(f"{name} is too large")
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if kind is bool:
        wanted = "True or False"
        fits = isinstance(value, int) and value in (False, True)
    elif kind is int:
        wanted = "a whole number"
        fits = is_number and abs(value) < 2**63 and value == int(value)
    elif kind is float:
        wanted = "a number"
        fits = is_number
    else:
        wanted = "text"
        fits = isinstance(value, str)
    if not fits:
        raise InputError(f"{name} must be {wanted}, not {reprlib.repr(value)}")
    return kind(value)


def time_range(start: object, end: object) -> tuple[float | None, float | None]:
    """Return two GPS times, either of which may be None."""
    first = None if start is None else _gps_time("start", start)
    last = None if end is None else _gps_time("end", end)
    if first is not None and last is not None and first >= last:
        raise InputError(f"start, {first}, must be before end, {last}")
    return first, last


def _gps_time(argument: str, value: Any) -> float:
    """Take a number, or LAL's or gwpy's type."""
    number = float(value) if hasattr(value, "gpsSeconds") else value
    seconds: float = typed(argument, number, float)
    require_range(argument, seconds, -(2**32), 2**32)
    return seconds


def _name(argument: str, value: object) -> str:
    """Return the text of an argument that names a file or a model."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{argument} must be a name or a path, not {reprlib.repr(value)}")
    try:
        # Either fails on a name that no file can have.
        os.fsencode(text)
        Path(text).exists()
    except UnicodeError as error:
        raise InputError(f"{argument} cannot be a file's name: {error}") from error
    except OSError as error:
        raise InputError(f"{text}: {error.strerror}") from error
    return text


def path_of(argument: str, value: object) -> Path:
    """Return an argument that must name a file or a folder."""
    return Path(_name(argument, value))


def optional_path(argument: str, value: object) -> Path | None:
    """Return an argument that may name one."""
    return path_of(argument, value) if _is_given(argument, value) else None


def _is_given(argument: str, value: object) -> bool:
    if isinstance(value, str | Mapping) and not value:
        _log.warning("%s is empty, and counts as not given", argument)
        return False
    return value is not None


def psd_arguments(psd: object) -> list[str]:
    """Return the argument `psd` as the values of --psd."""
    if not _is_given("psd", psd):
        return []
    if not isinstance(psd, Mapping):
        return [_name("psd", psd)]
    _require_detectors("psd", psd)
    return [f"{detector}={_name(f'psd[{detector!r}]', psd[detector])}" for detector in psd]


def _require_detectors(argument: str, names: Iterable[object]) -> None:
    for name in names:
        if name not in DETECTORS:
            raise InputError(
                f"{argument} has the key {reprlib.repr(name)}, "
                f"but must map some of {', '.join(DETECTORS)}"
            )


def timelines_of(strain: object) -> "dict[str, Timeline]":
    """Return each detector's strain, from memory or from files."""
    from stream_rp.io.strain import open_strain

    if isinstance(strain, Mapping):
        _require_detectors("strain", strain)
        timelines = {name: _timeline(name, strain[name]) for name in sorted(strain)}
    elif hasattr(strain, "dtype") and np.dtype(strain.dtype).kind in "fiuc":
        raise InputError("strain must say whose samples these are, as in {'H1': series}")
    else:
        several = isinstance(strain, Iterable) and not isinstance(strain, str | bytes)
        names = strain if several else [strain]
        paths = [Path(_name("strain", name)) for name in names]  # type: ignore[attr-defined]
        timelines = open_strain(paths) if paths else {}
    if not timelines:
        raise InputError("there is no strain to search")
    return timelines


def _timeline(detector: str, series: Any) -> "Timeline":
    from stream_rp.io.timeline import StoredSeries, Timeline
    from stream_rp.noise.blocks import INPUT_RATES_HZ

    try:
        values, start, rate = _parts(series)
        samples = _samples(values)
        start_gps = float(start)
        rate_hz = float(rate)
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"strain must map {detector} to a time series, or to (samples, start_gps, rate_hz): "
            f"{error}"
        ) from error
    stored = StoredSeries.in_memory("the strain", detector, start_gps, rate_hz, samples)
    if samples.ndim != 1 or len(samples) == 0 or stored.rate_hz not in INPUT_RATES_HZ:
        raise InputError(
            f"{detector}'s strain must be one row, at one of {INPUT_RATES_HZ} Hz, "
            f"but has the shape {samples.shape} and {rate_hz:g} Hz"
        )
    named = str(getattr(series, "name", ""))[:2]
    if named in DETECTORS and named != detector:
        _log.warning("the series %s is searched as %s's strain", series.name, detector)
    return Timeline([stored])


def _parts(series: Any) -> tuple[Any, Any, Any]:
    """Return the samples, start and rate of gwpy's or PyCBC's series, or of a tuple."""
    if hasattr(series, "t0"):
        return series.value, series.t0.to_value("s"), series.sample_rate.value
    if hasattr(series, "start_time"):
        return series.numpy(), series.start_time, series.sample_rate
    if not isinstance(series, tuple) or len(series) != 3:
        raise TypeError(f"it is {reprlib.repr(series)}")
    return series


def _samples(values: Any) -> Array:
    """Return real samples as doubles, with NaN where a masked array hides them."""
    if np.iscomplexobj(values):
        raise TypeError("the samples are complex")
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.nan, values.data)
    return np.atleast_1d(np.asarray(values, float))

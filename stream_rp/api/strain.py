"""Strain that callers hold or name, as an archive. Series meet the checks of those in files."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stream_rp.api.arguments import (
    described,
    gps_time,
    in_unit,
    is_a,
    is_name,
    paths_of,
    split_key,
)
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.state import gwosc_flags
from stream_rp.io.strain import Channels
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.noise.blocks import INPUT_RATES_HZ
from stream_rp.replay.archive import Archive
from stream_rp.settings import DETECTORS

_log = logging.getLogger(__name__)
_GWPY = "gwpy.timeseries.TimeSeriesBase"
_PYCBC = "pycbc.types.TimeSeries"


def archive_of(
    strain: Any,
    channels: Channels,
    start_gps: float | None,
    end_gps: float | None,
    margins_s: tuple[float, float],
    *,
    is_shared: bool = False,
) -> Archive:
    """Return the strain between two times. If it `is_shared`, other machines are to read it."""
    if not isinstance(strain, Mapping):
        strain = _items(strain)
        if any(map(_is_samples, strain)):
            strain = _by_channel(strain)
    if isinstance(strain, Mapping):
        paths, held, channels = _sort_out(strain, channels)
    else:
        paths, held = paths_of("strain", strain), []
    if not (paths or held):
        raise InputError("there is no strain to search")
    if is_shared:
        paths = [path.absolute() for path in paths]
    archive = Archive.open(paths, channels, start_gps, end_gps, margins_s=margins_s, held=held)
    _warn_of_unused(held, archive.timelines, channels)
    if not isinstance(strain, Mapping):
        return archive

    wanted = {split_key("strain", key)[0] for key in strain}
    if lacking := wanted - archive.timelines.keys():
        raise InputError(f"strain: what is given for {min(lacking)} holds none of its strain")
    if wanted == archive.timelines.keys():
        return archive
    timelines = {name: own for name, own in archive.timelines.items() if name in wanted}
    fewer = Archive.between(timelines, start_gps, end_gps)
    return replace(archive, timelines=timelines, segment=fewer.segment)


def _sort_out(
    strain: Mapping[Any, Any], channels: Channels
) -> tuple[list[Path], list[StoredSeries], Channels]:
    """Return a mapping's files and series. A key that is a channel chooses that in its files."""
    paths = []
    held = []
    chosen = dict(channels.strain)
    for key, (detector, name) in {key: split_key("strain", key) for key in strain}.items():
        items = _items(strain[key])
        if not items or not all(map(is_name, items)):
            held += _held(detector, name, items)
            continue
        paths += paths_of(f"strain[{key!r}]", items)
        is_strain = name and f"{detector}:{name}" not in channels.side
        if is_strain and chosen.setdefault(detector, name) != name:
            raise InputError(f"there are two channels for {detector}'s strain")
    return paths, held, replace(channels, strain=chosen)


def _is_samples(value: Any) -> bool:
    """Tell whether a value is one series: an array of numbers, or (samples, start_gps, rate_hz)."""
    if isinstance(value, tuple) and len(value) == 3:
        are_series = isinstance(value[1], tuple) or is_a(value[1], _GWPY) or is_a(value[1], _PYCBC)
        return not is_name(value[0]) and not are_series
    return getattr(getattr(value, "dtype", None), "kind", "O") in "biufc" or is_a(value, _PYCBC)


def _items(value: Any) -> list[Any]:
    is_one = _is_samples(value) or isinstance(value, str | bytes) or not isinstance(value, Iterable)
    return [value] if is_one else list(value)


def _own_channel(series: Any) -> str:
    """Return the name that a series has for itself, if that tells its detector."""
    for name in (getattr(series, "channel", None), getattr(series, "name", None)):
        if str(name).partition(":")[0] in DETECTORS:
            return str(name)
    return ""


def _by_channel(items: Iterable[Any]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for series in items:
        if not _is_samples(series) or not (channel := _own_channel(series)):
            raise InputError("strain must say whose samples these are, as in {'H1': series}")
        found.setdefault(channel, []).append(series)
    return found


def _held(detector: str, name: str, items: list[Any]) -> list[StoredSeries]:
    """Describe the series under one key. Under a detector's alone, they are its strain."""
    channel = key = f"{detector}:{name}" if name else detector
    if not items:
        raise InputError(f"strain has no series for {key}")
    own = _own_channel(items[0])
    if own and not own.startswith(detector):
        _log.warning("the series %s is searched as %s's strain", own, detector)
    elif own and not name:
        channel = own
    stored = [_stored(key, channel, series, as_float=not name) for series in items]
    must_be_strain = not name or any(series.is_strain for series in stored)
    for series in stored:
        if must_be_strain and not series.is_strain:
            raise InputError(
                f"{key}'s strain must be floating-point samples at one of {INPUT_RATES_HZ} Hz, "
                f"but has {series.length} samples at {series.rate_hz:g} Hz"
            )
    return stored


def _stored(key: str, channel: str, series: Any, *, as_float: bool) -> StoredSeries:
    try:
        values, start, rate = _parts(series)
        samples = _samples(values, as_float=as_float)
        start_gps = start if isinstance(start, float) else gps_time("its start", start)
        rate_hz = float(in_unit("its rate", rate, "Hz"))
        if not 0 < rate_hz < math.inf:
            raise ValueError(f"its rate is {rate_hz:g} Hz")
    except (InputError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"strain must map {key} to a time series, or to (samples, start_gps, rate_hz): {error}"
        ) from error
    stored = StoredSeries.in_memory("the strain", channel, start_gps, rate_hz, samples)
    return replace(stored, unit=str(getattr(series, "unit", "")))


def _parts(series: Any) -> tuple[Any, Any, Any]:
    """Return the samples, start and rate of gwpy's or PyCBC's series, or of a tuple."""
    if is_a(series, _GWPY):
        if "_xindex" in vars(series) and not series.xindex.regular:
            raise ValueError("its times are uneven. Give a list of series, one for each stretch")
        return series.value, series.t0, series.sample_rate
    if is_a(series, _PYCBC):
        return series.numpy(), series.start_time, 1 / series.delta_t
    if not isinstance(series, tuple) or len(series) != 3:
        raise TypeError(f"it has {described(series)}")
    return series


def _samples(values: Any, *, as_float: bool) -> Array:
    """Return real samples, with NaN where a masked array hides them."""
    if np.iscomplexobj(values):
        raise TypeError("the samples are complex")
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.nan, values.data)
    samples = np.asarray(values)
    if samples.dtype.kind not in ("f" if as_float else "biuf"):
        samples = samples.astype(float)
    if samples.ndim != 1 or not len(samples):
        raise ValueError(f"the samples must be one row, but have the shape {samples.shape}")
    return samples


def _warn_of_unused(
    held: list[StoredSeries], timelines: Mapping[str, Timeline], channels: Channels
) -> None:
    used = set(channels.side)
    for detector, timeline in timelines.items():
        used |= timeline.channels | {rule.channel for rule in gwosc_flags(detector, held).values()}
    for channel in sorted({series.channel for series in held} - used):
        _log.warning("%s is not used: no channel, state_channel or dq_channel names it", channel)

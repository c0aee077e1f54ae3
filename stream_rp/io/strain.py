"""Finding each detector's strain in files and folders."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from stream_rp.errors import InputError
from stream_rp.io import strain_gwf, strain_hdf, strain_text
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.series import StoredSeries
from stream_rp.io.timeline import Timeline
from stream_rp.noise.blocks import INPUT_RATES_HZ

DETECTORS = ("H1", "L1", "V1", "K1", "G1", "I1", "H2")
_LISTERS = {
    Format.HDF5: strain_hdf.list_series,
    Format.GWF: strain_gwf.list_series,
    Format.TEXT: strain_text.list_series,
}
_SUFFIXES = (".gwf", ".hdf5", ".hdf", ".h5")


def parse_channels(options: Sequence[str]) -> dict[str, str]:
    """Turn names like ``H1:GDS-CALIB_STRAIN`` into a channel for each detector."""
    channels: dict[str, str] = {}
    for option in options:
        detector, _, name = option.partition(":")
        if detector.upper() not in DETECTORS or not name:
            raise InputError(
                f"--channel {option}: expected DETECTOR:NAME, with one of {', '.join(DETECTORS)}"
            )
        if channels.setdefault(detector.upper(), name) != name:
            raise InputError(f"--channel names two channels for {detector}")
    return channels


def open_strain(paths: Sequence[Path], channels: Mapping[str, str]) -> dict[str, Timeline]:
    """Return a timeline for each detector in the files. `channels` settles what is ambiguous."""
    series: dict[str, list[StoredSeries]] = {}
    for path in _files(paths):
        for detector, found in find_strain(path, channels).items():
            series.setdefault(detector, []).extend(found)
    for detector, name in channels.items():
        if detector not in series:
            raise InputError(f"--channel {detector}:{name}: no file holds data from {detector}")
    return {detector: Timeline(series[detector]) for detector in sorted(series)}


def find_strain(path: Path, channels: Mapping[str, str]) -> dict[str, list[StoredSeries]]:
    """Return the strain in one file, by detector."""
    with reading(path):
        stored = _LISTERS[sniff(path)](path)
        if not stored:
            raise InputError("it holds no time series, so it is not a strain file")
        by_detector: dict[str, list[StoredSeries]] = {}
        for series in stored:
            by_detector.setdefault(_detector(series, channels), []).append(series)
        chosen = {
            detector: found
            for detector, options in by_detector.items()
            if detector and (found := _choose(detector, options, channels.get(detector)))
        }
        if not chosen and any(map(_is_strain, stored)):
            raise InputError(
                "neither its content nor its name tells the detector: "
                f"name it, as in --channel H1:{stored[0].channel}"
            )
        if not chosen:
            raise InputError(f"it holds no strain: {_no_strain(stored)}")
        return chosen


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        inside = sorted(
            file
            for file in path.rglob("[!.]*")
            if file.suffix.lower() in _SUFFIXES and file.is_file()
        )
        if not inside:
            raise InputError(f"{path}: the folder holds no {', '.join(_SUFFIXES)} file")
        yield from inside


def _detector(series: StoredSeries, channels: Mapping[str, str]) -> str:
    """Tell the detector from the channel's name, the file's name or the user's word, or give ''."""
    prefix = series.channel.partition(":")[0]
    if prefix in DETECTORS:
        return prefix
    words = set(re.split(r"[^A-Z0-9]+", series.path.name.upper())) & set(DETECTORS)
    named = {detector for detector, name in channels.items() if name == series.channel}
    return next((options.pop() for options in (words, named) if len(options) == 1), "")


def _choose(detector: str, options: list[StoredSeries], name: str | None) -> list[StoredSeries]:
    strain = sorted({series.channel for series in options if _is_strain(series)})
    if name is not None:
        names = (name, f"{detector}:{name}")
        wanted = [series for series in options if series.channel in names]
        if wanted and all(map(_is_strain, wanted)):
            return wanted
        cause = _no_strain(wanted) if wanted else f"there is no channel {detector}:{name}"
        raise InputError(f"{cause}. Its strain channels are: {', '.join(strain) or 'none'}")
    likely = [channel for channel in strain if re.search("strain|hrec|hoft", channel, re.I)]
    if len(likely or strain) > 1:
        raise InputError(f"choose {detector}'s strain with --channel, from: {', '.join(strain)}")
    return [series for series in options if series.channel in (likely or strain)]


def _is_strain(series: StoredSeries) -> bool:
    on_rate = any(abs(series.rate_hz / rate - 1) < 1e-6 for rate in INPUT_RATES_HZ)
    return series.is_float and series.length > 0 and on_rate


def _no_strain(stored: list[StoredSeries]) -> str:
    listed = sorted({f"{series.channel} at {series.rate_hz:g} Hz" for series in stored})
    return (
        "strain is floating-point data at a power of two from 1024 to 16384 Hz, unlike "
        + ", ".join(listed[:12])
    )

"""background.hdf: the histograms of the time slides, the times that they cover, and the rate."""

import logging
from collections.abc import Mapping
from dataclasses import asdict
from itertools import count
from pathlib import Path

import h5py
import msgspec
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, coalesce
from stream_rp.errors import InputError
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.significance.background import BINS, Background, Histogram
from stream_rp.significance.fitted_rate import FittedRate

_log = logging.getLogger(__name__)

VERSION = 3
_WHAT = "the background.hdf of an earlier search"
_WARNINGS = "early_warning"
_RELATIVE = "relative"
_VERSIONS = ("engine", "ranking")


def write_background(path: Path, background: Background) -> None:
    """Write `background` to `path`, which should come from `atomic_path`."""
    with h5py.File(path, "w") as file:
        stamp(file, "background", VERSION)
        file.create_group("conditions").attrs.update(background.conditions)
        file.create_group("tallies")
        for group, histograms in (
            ("tallies", background.histograms),
            (_RELATIVE, background.relative),
        ):
            for (warning_hz, live), histogram in histograms.items():
                parent = "" if warning_hz is None else f"{_WARNINGS}/{warning_hz!r}"
                name = ",".join(live)
                counts = file.create_dataset(
                    f"{parent}/{group}/{name}",
                    data=histogram.counts,
                    compression="gzip",
                    fletcher32=True,
                )
                counts.attrs.update(slid_s=histogram.slid_s, real_s=histogram.real_s)
                if group != _RELATIVE:
                    times_gps = np.reshape(histogram.segments, (-1, 2)) / RATE_HZ
                    file[f"{parent}/segments/{name}"] = times_gps
        if background.rate:
            file.create_group("rate").attrs.update(
                {name: own for name, own in asdict(background.rate).items() if own is not None}
            )


def read_background(path: Path) -> Background:
    """Return the background in a file of any version."""
    with reading(path), open_hdf(path, _WHAT) as file:
        require_format(file, "background", VERSION)
        conditions = {name: str(value) for name, value in file["conditions"].attrs.items()}
        version = int(file.attrs["version"])
        if version < 3:
            # Engine and ranking had the file's version, and the times were not kept.
            conditions |= dict.fromkeys(_VERSIONS, str(version))
        background = Background(conditions)
        parents = {None: file} | {float(hz): own for hz, own in file.get(_WARNINGS, {}).items()}
        for warning_hz, parent in parents.items():
            for name, counts in parent["tallies"].items():
                segments = [] if version < 3 else _segments(parent["segments"][name])
                histogram = _histogram(counts, segments)
                background.histograms[warning_hz, tuple(name.split(","))] = histogram
            for name, counts in parent.get(_RELATIVE, {}).items():
                background.relative[warning_hz, tuple(name.split(","))] = _histogram(counts, [])
        if "rate" in file:
            background.rate = _rate(file["rate"])
        return background


def earlier_background(
    path: Path, conditions: Mapping[str, str], *, own: Path, refuse_other_search: bool
) -> Background:
    """Return the background in `path` if a search with these conditions can add to it.

    Otherwise warn, and return an empty one. The file is kept: if it is the search's `own`, which
    would be written over, it gets another name.

    Raises
    ------
    InputError
        If it is of another bank or other settings, and that is to be refused.
    """
    background = read_background(path)
    stored = background.conditions
    differing = [name for name, value in conditions.items() if stored.get(name) != value]
    if not differing:
        return background
    name = differing[0]
    cause = f"it was measured with {name} {stored.get(name)}, not {conditions[name]}"
    if name in _VERSIONS:
        cause = (
            f"it counts the rankings of another release ({name} version {stored.get(name)}, not "
            f"{conditions[name]}), which cannot be added to this one's"
        )
    elif refuse_other_search:
        raise InputError(f"{path}: {cause}")
    kept = _set_aside(own) if own.exists() and own.samefile(path) else path
    _log.warning(
        "%s: %s. It is kept as %s, and a new background begins. Until that has grown, low "
        "false-alarm rates are estimates and not counts",
        path,
        cause,
        kept,
    )
    return Background(conditions)


def _set_aside(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists()))


def _histogram(counts: h5py.Dataset, segments: list[Segment]) -> Histogram:
    slid_s, real_s = _amount(counts, "slid_s"), _amount(counts, "real_s")
    return Histogram(_counts(counts), slid_s, real_s, segments)


def _rate(group: h5py.Group) -> FittedRate:
    values = {name: np.asarray(value).tolist() for name, value in group.attrs.items()}
    try:
        return msgspec.convert(values, FittedRate)
    except msgspec.ValidationError as error:
        raise InputError(f"it is damaged: in {group.name}, {error}") from error


def _counts(dataset: h5py.Dataset) -> Array:
    if dataset.shape != (BINS,):
        raise InputError(f"it is damaged: {dataset.name} has shape {dataset.shape}, not {(BINS,)}")
    values = np.asarray(dataset[()], float)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"it is damaged: {dataset.name} is negative or not finite")
    return values


def _segments(dataset: h5py.Dataset) -> list[Segment]:
    times_gps = np.asarray(dataset[()])
    is_table = times_gps.shape[1:] == (2,) and times_gps.dtype.kind in "fiu"
    if not (is_table and np.all(np.abs(times_gps) < 2**32)):
        raise InputError(f"it is damaged: {dataset.name} holds no starts and ends")
    return coalesce(Segment(*pair) for pair in np.rint(times_gps * RATE_HZ).astype(int).tolist())


def _amount(owner: h5py.HLObject, name: str) -> float:
    """Return an attribute that is finite and not negative."""
    amount = float(owner.attrs[name])
    if not 0 <= amount < np.inf:
        raise InputError(f"it is damaged: {name} of {owner.name} is {amount:g}")
    return amount

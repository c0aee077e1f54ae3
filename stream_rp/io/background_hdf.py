"""background.hdf: the checkpoint of glitch rates and time slides."""

from dataclasses import asdict, fields
from itertools import count
from pathlib import Path

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.events.background import Background, GlitchRate
from stream_rp.events.flags import FlagCounts
from stream_rp.io.reading import open_hdf, reading, require_format, stamp

VERSION = 2
_WHAT = "the background.hdf of an earlier search"
_WARNINGS = "early_warning"


class OtherSearchError(InputError):
    """The background is sound, but was measured by a search that differs from this one."""


class OtherRankingError(OtherSearchError):
    """The background is sound, but counts the ranking statistic of an earlier release."""


def write_background(path: Path, background: Background) -> None:
    """Write `background` to `path`, which should come from `atomic_path`."""
    with h5py.File(path, "w") as file:
        stamp(file, "background", VERSION)
        file.create_group("conditions").attrs.update(background.conditions)
        _write_counts(file, background)
        for cut_hz, own in background.warnings.items():
            _write_counts(file.create_group(f"{_WARNINGS}/{cut_hz!r}"), own)


def read_background(path: Path, background: Background) -> None:
    """Fill a new `background` from a checkpoint of the same search."""
    with reading(path), open_hdf(path, _WHAT) as file:
        require_format(file, "background", VERSION)
        if file.attrs["version"] == 1:
            raise OtherRankingError("it counts the ranking statistic of release 0.1")
        if "population" not in file["conditions"].attrs:
            raise OtherRankingError("it counts a ranking statistic with other template weights")
        for name, value in background.conditions.items():
            if (stored := file["conditions"].attrs[name]) != value:
                raise OtherSearchError(f"it was measured with {name} {stored}, not {value}")
        _read_counts(file, background)
        for cut_hz, group in file.get(_WARNINGS, {}).items():
            _read_counts(group, background.of_warning(float(cut_hz)))


def bank_digest(path: Path) -> str:
    """Return the digest of the bank that a background of any version was measured with."""
    with reading(path), open_hdf(path, _WHAT) as file:
        require_format(file, "background", VERSION)
        return str(file["conditions"].attrs["bank"])


def _write_counts(parent: h5py.Group, background: Background) -> None:
    parent.attrs["reference_volume"] = background.reference
    glitches = parent.create_group("glitches")
    for name, own in background.glitches.items():
        glitches.create_group(name).attrs.update(asdict(own))
    for name, counted in background.flags.items():
        parent.create_group(f"flags/{name}").attrs.update(asdict(counted))
    histograms = parent.create_group("tallies")
    for live, histogram in background.histograms.items():
        counts = histograms.create_dataset(
            ",".join(live), data=histogram.counts, compression="gzip", fletcher32=True
        )
        counts.attrs.update(slid_s=histogram.slid_s, real_s=histogram.real_s)


def _read_counts(parent: h5py.Group, background: Background) -> None:
    background.reference = _amount(parent, "reference_volume")
    for detector, group in parent["glitches"].items():
        amounts = {field.name: _amount(group, field.name) for field in fields(GlitchRate)}
        background.glitches[detector] = GlitchRate(**amounts)
    for detector, group in parent.get("flags", {}).items():
        amounts = {field.name: _amount(group, field.name) for field in fields(FlagCounts)}
        background.flags[detector] = FlagCounts(**amounts)
    if background.glitches and background.reference == 0:
        raise InputError("it is damaged: it has detectors, but no reference_volume")
    for detectors, counts in parent["tallies"].items():
        histogram = background.histogram_of(tuple(detectors.split(",")))
        histogram.counts = _amounts(counts, like=histogram.counts)
        histogram.slid_s = _amount(counts, "slid_s")
        histogram.real_s = _amount(counts, "real_s")


def set_aside(path: Path) -> Path:
    """Give a background that cannot serve this search a name of its own, and return that."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists()))


def _amounts(dataset: h5py.Dataset, like: Array) -> Array:
    """Return an array that can take the place of `like`, and holds finite amounts."""
    if dataset.shape != like.shape:
        raise InputError(
            f"it is damaged: {dataset.name} has shape {dataset.shape}, not {like.shape}"
        )
    values = np.asarray(dataset[()], like.dtype)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"it is damaged: {dataset.name} is negative or not finite")
    return values


def _amount(owner: h5py.HLObject, name: str) -> float:
    """Return an attribute that is finite and not negative."""
    amount = float(owner.attrs[name])
    if not 0 <= amount < np.inf:
        raise InputError(f"it is damaged: {name} of {owner.name} is {amount:g}")
    return amount

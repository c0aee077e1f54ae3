"""background.hdf: the checkpoint of noise rates and time slides."""

from pathlib import Path

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.events.background import Background
from stream_rp.io.reading import open_hdf, reading, require_format, stamp

VERSION = 1


class OtherSearchError(InputError):
    """The background is sound, but was measured by a search that differs from this one."""


def write_background(path: Path, background: Background) -> None:
    """Write `background` to `path`, which should come from `atomic_path`."""
    checked = {"compression": "gzip", "fletcher32": True}
    with h5py.File(path, "w") as file:
        stamp(file, "background", VERSION)
        file.create_group("conditions").attrs.update(background.conditions)
        file.create_dataset("reference_sigmasq", data=background.reference, fletcher32=True)
        rates = file.create_group("rates")
        for name, own in background.rates.items():
            rates.create_dataset(name, data=own.counts, **checked).attrs["live_s"] = own.live_s
        histograms = file.create_group("tallies")
        for live, histogram in background.histograms.items():
            if live:
                counts = histograms.create_dataset(",".join(live), data=histogram.counts, **checked)
                counts.attrs.update(slid_s=histogram.slid_s, real_s=histogram.real_s)


def read_background(path: Path, background: Background) -> None:
    """Fill a new `background` from a checkpoint of the same search."""
    with reading(path), open_hdf(path, "the background.hdf of an earlier search") as file:
        require_format(file, "background", VERSION)
        for name, value in background.conditions.items():
            if (stored := file["conditions"].attrs[name]) != value:
                raise OtherSearchError(f"it was measured with {name} {stored}, not {value}")
        background.reference = _amounts(file["reference_sigmasq"], like=background.reference)
        for detector, counts in file["rates"].items():
            rates = background.rates_of(detector)
            rates.counts = _amounts(counts, like=rates.counts)
            rates.live_s = _seconds(counts, "live_s")
        for detectors, counts in file["tallies"].items():
            histogram = background.histogram_of(tuple(detectors.split(",")))
            histogram.counts = _amounts(counts, like=histogram.counts)
            histogram.slid_s = _seconds(counts, "slid_s")
            histogram.real_s = _seconds(counts, "real_s")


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


def _seconds(dataset: h5py.Dataset, name: str) -> float:
    seconds = float(dataset.attrs[name])
    if not 0 <= seconds < np.inf:
        raise InputError(f"it is damaged: {name} of {dataset.name} is {seconds:g}")
    return seconds

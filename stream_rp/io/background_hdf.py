"""background.hdf: the checkpoint of noise rates and time slides."""

from pathlib import Path

import h5py

from stream_rp.errors import InputError
from stream_rp.events.background import Background, BackgroundHistogram
from stream_rp.io.reading import reading, require_format, stamp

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
        rates, histograms = file.create_group("rates"), file.create_group("tallies")
        for name, own in background.rates.items():
            rates.create_dataset(name, data=own.counts, **checked).attrs["live_s"] = own.live_s
        for live, histogram in background.histograms.items():
            if live:
                counts = histograms.create_dataset(",".join(live), data=histogram.counts, **checked)
                counts.attrs.update(slid_s=histogram.slid_s, real_s=histogram.real_s)


def read_background(path: Path, background: Background) -> None:
    """Fill a new `background` from a checkpoint of the same search."""
    with reading(path), h5py.File(path) as file:
        require_format(file, "background", VERSION)
        for name, value in background.conditions.items():
            if (stored := file["conditions"].attrs[name]) != value:
                raise OtherSearchError(f"it was measured with {name} {stored}, not {value}")
        background.reference = file["reference_sigmasq"][()]
        for name, counts in file["rates"].items():
            rates = background.rates_of(name)
            rates.counts, rates.live_s = counts[()], float(counts.attrs["live_s"])
        for name, counts in file["tallies"].items():
            times = (float(counts.attrs[key]) for key in ("slid_s", "real_s"))
            background.histograms[tuple(name.split(","))] = BackgroundHistogram(counts[()], *times)

"""excerpt.hdf: all that a candidate's posterior is sampled from. docs/formats.md describes it."""

from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.localization import Series
from stream_rp.inference.stretch import Stretch
from stream_rp.io.events_jsonl import parse_record
from stream_rp.io.reading import (
    open_hdf,
    reading,
    require_credible_datasets,
    require_format,
    stamp,
)
from stream_rp.noise.psd import Psd
from stream_rp.significance.record import Record

VERSION = 1
_KIND = "excerpt"
_NUMBERS = ("sample", "cut_hz", "advance_s", "bandwidth_hz", "has_harmonics")
_CHECKED = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}


def write_excerpt(target: BinaryIO, excerpt: Excerpt, record: Record) -> None:
    """Write a candidate's excerpt, with its record."""
    with h5py.File(target, "w") as file:
        stamp(file, _KIND, VERSION)
        file.attrs.update({name: getattr(excerpt, name) for name in _NUMBERS})
        file.attrs["detectors"] = " ".join(excerpt.stretches)
        file["record"] = record.as_json()
        file["start_groups"] = excerpt.start_groups
        for name, bank in ("template", excerpt.template), ("starts", excerpt.starts):
            for column, values in bank.columns().items():
                file[f"{name}/{column}"] = values.astype("S") if column == "approximant" else values
        for name, stretch in excerpt.stretches.items():
            group, series = file.create_group(name), excerpt.series[name]
            group.create_dataset("strain", data=stretch.strain, **_CHECKED)
            group.create_dataset("psd", data=stretch.psd.values, **_CHECKED)
            group.create_dataset("snr", data=series.snr, **_CHECKED)
            group.attrs.update(
                centre=stretch.centre,
                f_lower_hz=stretch.f_lower_hz,
                variance=stretch.variance,
                sigma=series.sigma,
            )


def read_excerpt(path: Path) -> tuple[Excerpt, Record]:
    """Return what `write_excerpt` was given."""
    with reading(path), open_hdf(path, "a candidate's excerpt") as file:
        require_format(file, _KIND, VERSION)
        require_credible_datasets(file)
        groups = {name: file[name] for name in file.attrs["detectors"].split()}
        excerpt = Excerpt(
            **{name: file.attrs[name].item() for name in _NUMBERS},
            template=_bank(file["template"]),
            stretches={name: _stretch(own) for name, own in groups.items()},
            series={
                n: Series(own["snr"][()], float(own.attrs["sigma"])) for n, own in groups.items()
            },
            starts=_bank(file["starts"]),
            start_groups=file["start_groups"][()],
        )
        return excerpt, parse_record(file["record"][()])


def _bank(group: h5py.Group) -> Bank:
    columns = {name: own[()] for name, own in group.items()}
    return Bank(**columns | {"approximant": np.asarray(columns["approximant"], str)})


def _stretch(group: h5py.Group) -> Stretch:
    return Stretch(
        strain=group["strain"][()],
        centre=int(group.attrs["centre"]),
        psd=Psd(group["psd"][()]),
        f_lower_hz=float(group.attrs["f_lower_hz"]),
        variance=float(group.attrs["variance"]),
    )

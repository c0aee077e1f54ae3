"""Candidates' series and sources in a group of a file, in little space.

Most of a minor candidate's size would be its PSDs. But each is a filter's PSD times the variance of
the moment, cut below some frequency. So each shape is stored once, and a candidate refers to it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.events.candidate import Candidate
from stream_rp.io.packed import put_packed, unpack
from stream_rp.stages.findings import Details

_RECENT_SHAPES = 16
"""A choice: enough for the latest filters of all detectors."""
_SAME_SHAPE = 1e-6
"""The relative error of a stored PSD. Single precision has 6e-8."""
_MAP_COLUMNS = ("probability", "mean_mpc", "deviation_mpc")


class Kept(NamedTuple):
    """What a candidate's stored details are good for."""

    can_be_sampled: bool
    """Whether they have an excerpt, and no posterior yet."""
    is_cut_down: bool
    """Whether the sky map or the excerpt has been dropped."""


class DetailsGroup:
    """Writes to a file's groups `details` and `psds`, or reads them."""

    def __init__(self, file: h5py.File) -> None:
        self._details = file.require_group("details")
        self._psds = file.require_group("psds")
        self._shape = cache(lambda number: self._psds[str(number)][()].astype(float))

    def add(self, candidate: Candidate, details: Details) -> None:
        """Write a candidate's details, in place of any that it has."""
        has_excerpt = details.excerpt is not None
        is_cut_down = details.source is not None and not (details.sky_map and has_excerpt)
        kept = Kept(has_excerpt and details.posterior is None, is_cut_down)
        small = _converted(details, self._reference, np.float32)
        self._details.pop(_key(candidate), None)
        dataset = put_packed(self._details, _key(candidate), small)
        dataset.attrs["kept"] = np.array(kept, np.uint8)

    def kept(self, candidate: Candidate) -> Kept | None:
        """Tell what is stored of a candidate, without reading it."""
        dataset = self._details.get(_key(candidate))
        return None if dataset is None else Kept(*map(bool, dataset.attrs["kept"]))

    def get(self, candidate: Candidate) -> Details | None:
        """Return a candidate's details, if there are any."""
        dataset = self._details.get(_key(candidate))
        if dataset is None:
            return None
        return _converted(unpack(dataset[()], Details), self._psd, np.float64)

    def _reference(self, psd: Array) -> Array:
        """Return a PSD as the number of its shape, its least value and its first finite place."""
        first, least = int(np.argmax(np.isfinite(psd))), int(np.argmin(psd))
        count = len(self._psds)
        for number in reversed(range(max(count - _RECENT_SHAPES, 0), count)):
            if np.isfinite(value := self._shape(number)[least]):
                reference = np.array([number, psd[least] / value, first])
                if np.allclose(self._psd(reference), psd, rtol=_SAME_SHAPE, atol=0):
                    return reference
        scale = psd[least] if np.isfinite(psd[least]) else 1.0
        storage = {"compression": "gzip", "shuffle": True, "fletcher32": True, "chunks": psd.shape}
        self._psds.create_dataset(str(count), data=(psd / scale).astype(np.float32), **storage)
        return np.array([count, scale, first])

    def _psd(self, reference: Array) -> Array:
        number, scale, first = reference
        psd: Array = self._shape(int(number)) * scale
        psd[: int(first)] = np.inf
        return psd


def _converted(details: Details, psd: Callable[[Array], Array], precision: type) -> Details:
    """Return details with each PSD passed through a function, and the sky map in a precision."""
    snapshots = {name: replace(own, psd=psd(own.psd)) for name, own in details.snapshots.items()}
    source = details.source
    if source is not None and source.sky_map is not None:
        columns = {name: getattr(source.sky_map, name).astype(precision) for name in _MAP_COLUMNS}
        source = replace(source, sky_map=replace(source.sky_map, **columns))
    return replace(details, snapshots=snapshots, source=source)


def _key(candidate: Candidate) -> str:
    return f"{candidate.first_ns} {candidate.template.f_upper_hz:g} Hz"

"""What a replay keeps of its inputs, so that the same strain can be searched again the same way."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import h5py

from stream_rp.core.time import Segment
from stream_rp.errors import InputError
from stream_rp.io.packed import pack, put_packed, unpack
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.io.strain import Channels
from stream_rp.replay.archive import Archive
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.margins import AFTER_S, BEFORE_S

VERSION = 1
_KIND = "recipe"
_MARGINS_S = BEFORE_S, AFTER_S

Opener = Callable[[Channels, float, float, tuple[float, float]], Archive]
"""Opens some channels of strain between two GPS times, and the margins around them."""


@dataclass(frozen=True)
class Recipe:
    """Where a replay's strain is, and what its first factors were built from."""

    inputs: Inputs
    """Without injections, background and ready factors. Their bank and PSD are there."""
    segment: Segment
    """That of the strain, with the margins."""
    channels: Channels
    files: list[bytes]
    urls: dict[str, list[str]]
    """Strain that was in memory has neither."""

    @classmethod
    def of(cls, archive: Archive, inputs: Inputs) -> "Recipe":
        """Describe the search of an archive that has its margins."""
        initial = replace(inputs.initial, ready=None)
        return cls(
            inputs=replace(inputs, initial=initial, injections=(), background=None),
            segment=archive.segment,
            channels=archive.channels or Channels(),
            files=list(map(os.fsencode, archive.files)),
            urls={name: list(own) for name, own in archive.urls.items()},
        )

    @property
    def name(self) -> str:
        """That of its file, which differs if its content does."""
        return f"recipe-{hashlib.sha256(pack(self)).hexdigest()[:16]}.h5"

    def archive(self, asked: Segment, downloads: Path, opener: Opener | None = None) -> Archive:
        """Open the strain around the times that were `asked` for: where it was, or as given."""
        start, end = asked.in_seconds()
        if opener is not None:
            archive = opener(self.channels, start, end, _MARGINS_S)
        elif self.urls:
            archive = Archive.fetching(self.urls, downloads, self.channels, start, end)
        elif self.files:
            files = [Path(os.fsdecode(own)) for own in self.files]
            archive = Archive.open(files, self.channels, start, end, margins_s=_MARGINS_S)
        else:
            raise InputError("it was in memory")
        return replace(archive, segment=self.segment)


def write_recipe(path: Path, recipe: Recipe) -> None:
    """Write a recipe to `path`, which should come from `atomic_path`."""
    with h5py.File(path, "w", libver="v110") as file:
        stamp(file, _KIND, VERSION)
        put_packed(file, _KIND, recipe)


def read_recipe(path: Path) -> Recipe:
    """Return the recipe in a file."""
    with reading(path), open_hdf(path, "the recipe of a replay") as file:
        require_format(file, _KIND, VERSION)
        return unpack(file[_KIND][()], Recipe)

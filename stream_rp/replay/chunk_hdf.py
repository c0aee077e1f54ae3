"""A ranked chunk, and its files. docs/formats.md describes the layout.

The fields of `ChunkResult`, and of the classes in it, have the same names in the file.
"""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py

from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment
from stream_rp.events.candidate import Candidate
from stream_rp.events.slides import SLIDE_ARRAYS, Slides
from stream_rp.io.atomic import atomic_path
from stream_rp.io.layout import later_details
from stream_rp.io.packed import put_packed, unpack
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.replay.details_hdf import DetailsGroup, Kept
from stream_rp.replay.so_far import SoFar
from stream_rp.report.board import Board
from stream_rp.results.chunk_sensitivity import ChunkSensitivity
from stream_rp.results.livetime import Livetime
from stream_rp.stages.findings import Details

VERSION = 2
_KIND = "span"
_COMPRESSED = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}


@dataclass(frozen=True)
class ChunkResult:
    """What the strides of one chunk have given. It has no false-alarm rate, and adds to others."""

    conditions: Mapping[str, str]
    """What must be the same for two results to add, as for a background."""
    candidates: list[Candidate] = field(default_factory=list)
    """All that have become final, in that order."""
    slides: list[Slides] = field(default_factory=list)
    livetimes: dict[str, Livetime] = field(default_factory=dict)
    board: Board = field(default_factory=Board)
    """The trends and spectra for the report."""
    sensitivity: ChunkSensitivity = field(default_factory=ChunkSensitivity)
    tests: dict[str, Array] = field(default_factory=dict)
    """Each detector's rows of `events.glitches.TESTS`, to which a glitch model can be fitted."""


@dataclass(frozen=True)
class ChunkHead:
    """What is known of a chunk without reading its result."""

    searched: dict[str, list[Segment]]
    """The merger times that each detector has searched."""
    hardware_injections: dict[str, list[Segment]]
    so_far: SoFar
    files: str
    """A digest of the names, sizes and times of the files that its SNRs are made of. It is
    empty if one could not be read."""
    checksum: int
    """That of the strain itself."""


class ChunkWriter:
    """Writes `details` as they come, since they are large, and the result at the end."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        stamp(file, _KIND, VERSION)
        self.details = DetailsGroup(file)

    def finish(self, result: ChunkResult, head: ChunkHead) -> None:
        """Write the rest."""
        self._file.create_group("conditions").attrs.update(result.conditions)
        put_packed(self._file, "head", head)
        put_packed(self._file, "result", replace(result, slides=[], tests={}))
        tests = self._file.create_group("tests")
        for detector, rows in result.tests.items():
            tests.create_dataset(detector, data=rows, **_COMPRESSED)
        parent = self._file.create_group("slides")
        for number, slides in enumerate(result.slides):
            group = parent.create_group(str(number))
            group.attrs.update(warning_hz=slides.warning_hz or 0.0, live=",".join(slides.live))
            for name in SLIDE_ARRAYS:
                values = getattr(slides, name)
                group.create_dataset(name, data=values, **_COMPRESSED if values.size else {})


@contextmanager
def writing_chunk(path: Path) -> Iterator[ChunkWriter]:
    """Open a new file at `path`, which should come from `atomic_path`."""
    # The format of HDF5 1.10 has checksums on its own structure too, and is smaller.
    with h5py.File(path, "w", libver="v110", rdcc_nbytes=0) as file:
        yield ChunkWriter(file)


def read_result(path: Path) -> ChunkResult:
    """Return the result in a file of any version."""
    with _opened(path) as file:
        if file.attrs["version"] == 1:
            # It holds one detector's triggers, which had yet to be ranked.
            return ChunkResult(conditions={"engine": f"of release {file.attrs['written_by']}"})
        slides = [
            Slides(
                warning_hz=float(group.attrs["warning_hz"]) or None,
                live=tuple(group.attrs["live"].split(",")),
                **{name: group[name][()] for name in SLIDE_ARRAYS},
            )
            for group in file["slides"].values()
        ]
        tests = {detector: rows[()] for detector, rows in file.get("tests", {}).items()}
        return replace(unpack(file["result"][()], ChunkResult), slides=slides, tests=tests)


def read_head(path: Path) -> ChunkHead:
    """Return a chunk's head."""
    with _opened(path) as file:
        return unpack(file["head"][()], ChunkHead)


def read_triggers(path: Path) -> Array:
    """Return the triggers that are all of a file of version 1. Its name tells the detector."""
    with _opened(path) as file:
        triggers: Array = file["triggers"][()]
        return triggers


def require_whole(path: Path) -> None:
    """Read all of a chunk or of its later details, so that HDF5 tests the checksums."""

    def read(_: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            item[()]

    with _opened(path) as file:
        file.visititems(read)


@contextmanager
def _opened_details(path: Path) -> Iterator[tuple[DetailsGroup, DetailsGroup | None]]:
    """Yield a chunk's own details, and those that were searched again, if any were."""
    with ExitStack() as stack:
        own = DetailsGroup(stack.enter_context(_opened(path)))
        later = later_details(path)
        yield own, DetailsGroup(stack.enter_context(_opened(later))) if later.exists() else None


def read_kept(path: Path, candidates: Iterable[Candidate]) -> list[Kept | None]:
    """Tell what is stored of some of a chunk's candidates, without reading it."""
    with _opened_details(path) as (own, later):
        return [(later and later.kept(one)) or own.kept(one) for one in candidates]


def read_details(path: Path, candidates: Iterable[Candidate]) -> Iterator[Details | None]:
    """Yield the details of some of a chunk's candidates, where there are any."""
    with _opened_details(path) as (own, later):
        for candidate in candidates:
            yield (later and later.get(candidate)) or own.get(candidate)


def add_later_details(path: Path, found: Iterable[tuple[Candidate, Details]]) -> None:
    """Store what has been searched again beside a chunk, whose own file never changes."""
    later = later_details(path)
    with atomic_path(later) as partial:
        if is_known := later.exists():
            shutil.copyfile(later, partial)
        with h5py.File(partial, "r+" if is_known else "w", libver="v110") as file:
            group = ChunkWriter(file).details
            for candidate, details in found:
                group.add(candidate, details)


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with reading(path), open_hdf(path, "a chunk of a replay") as file:
        require_format(file, _KIND, VERSION)
        yield file

"""What a finished replay keeps, so that it can be added up again with nothing else at hand.

A folder's index lists its replays: one, or all that a catalogue has joined.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import h5py
from msgspec import Meta

from stream_rp.bank.population import Population
from stream_rp.core.time import Segment
from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.io.packed import put_packed, unpack
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.io.triggers_hdf import Columns, Rows, trigger_batches
from stream_rp.results.folder import stored_summary
from stream_rp.results.livetime import Livetime
from stream_rp.results.writer import BankFacts
from stream_rp.settings import SearchSettings
from stream_rp.simulation.injection_table import PackedInjections
from stream_rp.simulation.signals import Injection

VERSION = 1
_KIND = "index"
_UNFINISHED = "its replay is unfinished. Let it end, or give its command again to go on"
_FileName = Annotated[str, Meta(pattern=r"^[\w-]{1,128}\.(hdf|h5)\Z")]
"""An index may come from anywhere, and no name in it must lead out of its folder."""


@dataclass(frozen=True)
class StoredChunk:
    """One chunk's files in a folder."""

    name: _FileName
    segment: Segment
    """The first raw samples of its strides."""
    rows: list[Rows] | None = None
    """Where its triggers are in the folder's triggers.hdf. Until then they have a file."""


@dataclass(frozen=True)
class Search:
    """How a replay has searched. Replays add up only if they agree in most of it."""

    conditions: dict[str, str]
    settings: SearchSettings
    bank: BankFacts
    bank_text: str
    population: Population
    alert_far_hz: float
    posteriors: bool
    injections: str
    """A digest of the set, or nothing if there is none."""
    is_simulated: bool


@dataclass(frozen=True)
class ReplayEntry:
    """One replay in an index."""

    search: Search
    segment: Segment
    """The times that were asked for, as far as there were files."""
    wanted: Segment
    """The times that its chunks' results are cut to."""
    beginning: int
    """Where its strain began, with the margin."""
    advance: int
    """The most samples by which a trigger comes before its merger."""
    channels: dict[str, str]
    sources: dict[str, str]
    """Each detector's channel, and its files in words."""
    left_out: dict[str, Livetime]
    background: _FileName | None
    """The copy of the --background that it started from."""
    recipe: _FileName
    chunks: list[StoredChunk]


@dataclass(frozen=True)
class Index:
    """What a folder's results are made of."""

    replays: list[ReplayEntry]
    triggers_label: str
    """That of the triggers.hdf whose rows the chunks name."""
    injections: PackedInjections = field(default_factory=PackedInjections)


@dataclass(frozen=True, eq=False)
class StoredReplay:
    """A replay whose chunks lie in a folder."""

    folder: Path
    entry: ReplayEntry
    triggers_label: str
    injections: Sequence[Injection]

    @property
    def names(self) -> tuple[str, ...]:
        """Those of its chunks, by which it is known in any folder."""
        return tuple(chunk.name for chunk in self.entry.chunks)

    def path(self, name: str) -> Path:
        """Return where one of its files is."""
        return self.folder / layout.CHUNKS / name

    def files(self) -> Iterator[Path]:
        """Yield the files that it keeps for good."""
        for path in map(self.path, self.names):
            yield path
            if layout.later_details(path).exists():
                yield layout.later_details(path)
        yield self.path(self.entry.recipe)
        if self.entry.background:
            yield self.path(self.entry.background)

    def triggers(self, chunk: StoredChunk) -> Iterator[tuple[str, Columns]]:
        """Yield one chunk's triggers in batches, with their detector."""
        return chunk_triggers(self.folder, chunk, self.triggers_label)


def chunk_triggers(folder: Path, chunk: StoredChunk, label: str) -> Iterator[tuple[str, Columns]]:
    """Yield a chunk's triggers from their own file, or else from the folder's of that `label`."""
    if chunk.rows is None:
        return trigger_batches(layout.chunk_triggers(folder / layout.CHUNKS / chunk.name))
    return trigger_batches(folder / layout.TRIGGERS, chunk.rows, label)


def write_index(path: Path, index: Index) -> None:
    """Write an index to `path`, which should come from `atomic_path`."""
    with h5py.File(path, "w", libver="v110") as file:
        stamp(file, _KIND, VERSION)
        put_packed(file, "index", index)


def read_index(folder: Path) -> Index:
    """Return a folder's index."""
    path = folder / layout.INDEX
    with reading(path), open_hdf(path, "the index of a replay") as file:
        require_format(file, _KIND, VERSION)
        return unpack(file["index"][()], Index)


def open_folder(folder: Path) -> list[StoredReplay]:
    """Return the replays in the folder of a finished replay, or of a catalogue.

    Raises
    ------
    InputError
        If it is any other folder, with what it is.
    """
    if cause := _why_no_replay(folder):
        raise InputError(f"{folder}: {cause}")
    index = read_index(folder)
    injections = index.injections.unpacked()
    return [
        StoredReplay(folder, entry, index.triggers_label, injections) for entry in index.replays
    ]


def _why_no_replay(folder: Path) -> str | None:
    if not folder.is_dir():
        is_there = folder.exists()
        return "it is no folder; give a replay's --out" if is_there else "there is no such folder"
    if layout.is_daemon_folder(folder):
        return (
            "it holds the results of `stream-rp run`, which keeps no time slides. Replay its strain"
        )
    if (folder / layout.PROGRESS).exists():
        return _UNFINISHED
    if (folder / layout.INDEX).exists():
        return None
    if summary := stored_summary(folder):
        if "injection_runs" in summary:
            return "it holds the results of `stream-rp inject`, and no replay"
        if "identity" not in summary and "replays" not in summary:
            release = summary.get("stream_rp_version")
            return f"it is from stream-rp {release}, which kept no chunks. Replay its strain again"
        return (
            f"it lacks {layout.INDEX}. Copy the whole folder, with the hidden {layout.CHUNKS}, or "
            "give the replay's command again"
        )
    return _UNFINISHED if layout.chunk_files(folder) else "no replay has finished in it"

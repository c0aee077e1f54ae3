"""Replays joined into one search, in which each time counts once.

A time goes to the replay that has searched it with the most detectors. Among equals it goes to the
one that began first, since that has learnt the most of the noise. The order in which the replays
are given does not matter, nor whether some have been joined before.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from stream_rp.core.time import ALWAYS, Segment, clip_segments, coalesce, overlap, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.io.triggers_hdf import Columns, between
from stream_rp.replay.chunk_hdf import read_head
from stream_rp.replay.parts import SEAM, Part, Parts, reach
from stream_rp.replay.stored import StoredChunk, StoredReplay, open_folder

_ASKED = ""
"""It stands among a replay's detectors for all its time, searched or not."""


class Piece(NamedTuple):
    """The times for which one replay counts."""

    replay: StoredReplay
    window: Segment


@dataclass
class Repeated:
    """The time that one replay has searched, and for which another counts."""

    samples: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    """The samples in which it has a detector that the other lacks."""
    longest: tuple[int, Segment, str] | None = None
    """The longest segment in which both have a detector: its length, itself and that detector."""


class Joined(Parts):
    """The results of some replays, in order of time."""

    def __init__(self, replays: Sequence[StoredReplay]) -> None:
        distinct = {(replay.names, replay.entry.wanted): replay for replay in reversed(replays)}
        ordered = sorted(distinct.values(), key=_precedence)
        self.repeated: dict[tuple[StoredReplay, StoredReplay], Repeated] = defaultdict(Repeated)
        """By the replay that counts, and the other."""
        self.pieces = [Piece(ordered[0], ordered[0].entry.wanted)]
        if len(ordered) > 1:
            self.pieces = list(_pieces(self._owners(ordered)))
        self.replays = list(dict.fromkeys(piece.replay for piece in self.pieces))
        """Those that count for some time, by the first such."""
        self.owners: list[StoredReplay] = []
        """That of each part."""
        parts: list[Part] = []
        taken: list[Candidate] = []
        for piece, later in zip(self.pieces, [*self.pieces[1:], None], strict=True):
            overhang = SEAM if later and later.window.start == piece.window.end else 0
            own = [
                Part(piece.replay.path(chunk.name), times, piece.window, overhang, taken)
                for chunk in piece.replay.entry.chunks
                if overlap(times := reach(chunk.segment, piece.replay.entry.advance), piece.window)
            ]
            taken = _at_the_seam(own, piece.window.end) if overhang else []
            parts += own
            self.owners += [piece.replay] * len(own)
        super().__init__(parts)

    @classmethod
    def of(cls, folders: Sequence[Path]) -> "Joined":
        """Join the replays in some finished folders, whether or not their backgrounds add."""
        return cls([replay for folder in folders for replay in open_folder(folder)])

    @property
    def segment(self) -> Segment:
        """From the first time that was asked for to the last."""
        starts, ends = zip(*(replay.entry.segment for replay in self.replays), strict=True)
        return Segment(min(starts), max(ends))

    @cached_property
    def hardware_injections(self) -> dict[str, list[Segment]]:
        """Each detector's."""
        found: dict[str, list[Segment]] = defaultdict(list)
        for path in {part.path for part in self.parts}:
            for name, segments in read_head(path).hardware_injections.items():
                found[name] += segments
        return {name: coalesce(segments) for name, segments in found.items()}

    def triggers(self) -> Iterator[tuple[StoredReplay, StoredChunk, str, Columns]]:
        """Yield the triggers that count in batches, each with its origin and its detector."""
        for replay, window in self.pieces:
            for chunk, detector, columns in triggers_within(replay, window):
                yield replay, chunk, detector, columns

    def _owners(self, ordered: Sequence[StoredReplay]) -> Iterator[tuple[int, StoredReplay]]:
        """Yield each time at which anything changes, and the replay that counts from then on."""
        edges = sorted(
            (edge, number, name)
            for number, replay in enumerate(ordered)
            for name, segments in _searched(replay).items()
            for segment in segments
            for edge in segment
        )
        live: dict[int, set[str]] = {}
        last = ALWAYS.start
        for time, changes in groupby(edges, lambda edge: edge[0]):
            if live:
                best = min(live, key=lambda number: (-len(live[number]), number))
                yield last, ordered[best]
                for other in live.keys() - {best}:
                    if detectors := live[other] - {_ASKED}:
                        repeated = self.repeated[ordered[best], ordered[other]]
                        _note(repeated, Segment(last, time), detectors, live[best])
            for _, number, name in changes:
                if names := live.pop(number, set()) ^ {name}:
                    live[number] = names
            last = time


def triggers_within(
    replay: StoredReplay, window: Segment
) -> Iterator[tuple[StoredChunk, str, Columns]]:
    """Yield in batches a replay's triggers that merge in a window, with chunk and detector."""
    for chunk in replay.entry.chunks:
        if overlap(reach(chunk.segment, replay.entry.advance), window):
            for detector, columns in replay.triggers(chunk):
                yield chunk, detector, between(columns, *window.in_seconds())


def _precedence(replay: StoredReplay) -> tuple[object, ...]:
    entry = replay.entry
    return -len(entry.channels), entry.beginning, -entry.segment.end, replay.names, entry.wanted


def _searched(replay: StoredReplay) -> Mapping[str, list[Segment]]:
    found = defaultdict(list, {_ASKED: [replay.entry.segment]})
    for name in replay.names:
        for detector, segments in read_head(replay.path(name)).searched.items():
            found[detector] += segments
    return {name: clip_segments(own, replay.entry.segment) for name, own in found.items()}


def _note(repeated: Repeated, segment: Segment, own: set[str], counted: set[str]) -> None:
    length = segment.end - segment.start
    repeated.samples += length
    repeated.lost.update(dict.fromkeys(own - counted, length))
    if (shared := own & counted) and (repeated.longest is None or length > repeated.longest[0]):
        repeated.longest = length, segment, min(shared)


def _pieces(owners: Iterator[tuple[int, StoredReplay]]) -> Iterator[Piece]:
    """Join the consecutive times of one replay."""
    runs = [next(run) for _, run in groupby(owners, lambda owner: owner[1])]
    edges = [ALWAYS.start, *(start for start, _ in runs[1:]), ALWAYS.end]
    for (_, replay), start, end in zip(runs, edges, edges[1:], strict=False):
        if window := overlap(Segment(start, end), replay.entry.wanted):
            yield Piece(replay, window)


def _at_the_seam(parts: Sequence[Part], seam: int) -> list[Candidate]:
    near = Segment(seam - SEAM, seam + SEAM)
    return [
        candidate
        for part in parts
        if overlap(part.reach, near)
        for candidate in part.read().candidates
        if to_sample(candidate.time_ns) >= near.start
    ]

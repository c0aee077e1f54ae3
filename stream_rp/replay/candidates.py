"""A search's rated candidates, joined with their details into records and files.

A year has half a million. So they wait in a file, and only those with a folder stay in memory.
"""

import heapq
import logging
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice, tee
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, Work
from stream_rp.core.time import clip_segments
from stream_rp.errors import InputError
from stream_rp.events.candidate import Candidate
from stream_rp.events.snapshot import Snapshot
from stream_rp.io.hardware_injections import near_candidate
from stream_rp.replay.chunk_hdf import add_later_details, read_details, read_kept
from stream_rp.replay.details import BEST, PLOTTED
from stream_rp.replay.joining import Joined
from stream_rp.replay.totals import Rated
from stream_rp.results.candidate_files import FinalCandidate, candidate_files
from stream_rp.results.event_table import LEAST_P_ASTRO
from stream_rp.results.writer import ResultWriter
from stream_rp.significance.record import Record, by_significance, make_record
from stream_rp.significance.related import Warnings
from stream_rp.stages.findings import Details

_log = logging.getLogger(__name__)
MINOR_FOLDERS = 1000
"""So many of the published candidates that are not significant get a folder: the highest-ranked.
It is a choice. They are all those of 16 hours, and take 0.1 GB."""
_BATCH = 32
"""So many candidates' files are made in one task."""
_DISORDER_S = 60.0
"""Candidates come in the order of their triggers, to within less than this."""

Fetch = Callable[[Iterable[Sequence[Candidate]]], Iterable[Sequence[Details | None]]]
"""Searches again for the details of each of some lists of candidates."""


class _Highest:
    """The places of the candidates that are highest by some value."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._heap: list[tuple[tuple[float, ...], int]] = []

    def add(self, place: int, *value: float) -> None:
        (heapq.heappush if len(self._heap) < self._count else heapq.heappushpop)(
            self._heap, (value, place)
        )

    @property
    def places(self) -> set[int]:
        return {place for _, place in self._heap}


class Candidates:
    """Those that are published, significant, or the highest-ranked. They wait in the `spool`."""

    def __init__(self, rated: Iterable[Rated], joined: Joined, spool: BinaryIO) -> None:
        self._joined = joined
        self._spool = spool
        searches = [replay.entry.search for replay in joined.replays]
        self._alert_far_hz = min(search.alert_far_hz for search in searches)
        self._far_threshold_hz = searches[0].settings.far_threshold_hz
        self._count = 0
        best, rarest, plotted, minor = map(_Highest, (1, 1, PLOTTED, MINOR_FOLDERS))
        for place, own in enumerate(rated):
            pickle.dump(own, spool)
            self._count += 1
            best.add(place, own.ranking)
            plotted.add(place, own.ranking)
            # Sets of detectors differ, so the rarest, which leads the report, may not rank highest.
            rarest.add(place, -own.far_final_hz, own.ranking)
            if own.judged.significance.published and not self._is_significant(own):
                minor.add(place, own.ranking)
        self._leading = rarest.places
        self._foremost = best.places | self._leading
        self._plotted = plotted.places | self._leading
        self._minor = minor.places

        self.with_folders: list[Record] = []
        self.shown: list[Record] = []
        """The most significant, published or not, in that order."""
        self.unpublished: set[str] = set()
        """The ids of those among both that are below the threshold."""
        self.leading_id: str | None = None
        """That of the most significant."""
        self.snapshots: dict[str, Mapping[str, Snapshot]] = {}
        """The series of those that get plots, by id."""
        self._unmapped: list[str] = []
        self._sampled: dict[int, Details] = {}
        """By place, those that have been sampled and could not be stored."""

    def fetch_lacking(self, fetch: Fetch) -> None:
        """Search again for what the chunks have not foreseen, and store it beside them."""
        lacking, again = tee(
            (path, wanted) for path, own in self._by_chunk() if (wanted := self._lacking(path, own))
        )
        for (path, wanted), found in zip(lacking, fetch(own for _, own in again), strict=True):
            _log.info("%d candidates were not foreseen, and were searched again", len(wanted))
            kept = []
            stored = list(read_details(path, wanted))
            for candidate, details, old in zip(wanted, found, stored, strict=True):
                if details is None:
                    time_s = candidate.time_ns / 1e9
                    _log.warning("the candidate at GPS %.2f was not found again", time_s)
                kept.append((candidate, details or old or Details()))
            add_later_details(path, kept)

    def sample(self, mapper: Mapper, progress: Progress, *, may_store: bool) -> None:
        """Sample the posteriors that are lacking. If it may, it stores them beside the chunks."""
        wanted = {path: self._unsampled(path, own) for path, own in self._by_chunk()}
        if not (count := sum(map(len, wanted.values()))):
            return
        rough = (one for path, own in wanted.items() for one in read_details(path, own.values()))
        sampled = iter(progress(mapper(_sampled, rough), Work("sampling", count, "posteriors")))
        for path, own in wanted.items():
            found = list(islice(sampled, len(own)))
            if not may_store:
                self._sampled.update(zip(own, found, strict=True))
            elif own:
                add_later_details(path, zip(own.values(), found, strict=True))
        next(sampled, None)  # This ends the bar.

    def write(self, writer: ResultWriter, mapper: Mapper, progress: Progress) -> None:
        """Write events.jsonl and the folders. The `mapper` makes their files."""
        finals: list[FinalCandidate] = []

        def batches(lines: Callable[[Record], None]) -> Iterator[list[FinalCandidate]]:
            work = Work("writing", self._count, "candidates")
            for record, final in progress(self._records(writer), work):
                if record is not None:
                    lines(record)
                if final is not None:
                    finals.append(final)
                if len(finals) == _BATCH:
                    yield finals.copy()
                    finals.clear()
            if finals:
                yield finals

        with writer.events_file(_DISORDER_S) as lines:
            own, again = tee(batches(lines))
            for contents, batch in zip(mapper(_files_of, own), again, strict=True):
                for final, content in zip(batch, contents, strict=True):
                    writer.write_candidate(final.record.id, content)
        if self._unmapped:
            _log.warning(
                "%d significant candidates, such as %s, have no sky map, since their own replay "
                "could not foresee that. Replay their time with a higher --alert-far",
                *(len(self._unmapped), self._unmapped[0]),
            )

    def _is_significant(self, rated: Rated) -> bool:
        """Tell whether a candidate gets a sky map, and with that a line and a folder."""
        verdict = rated.judged.significance
        is_rare = rated.far_final_hz <= min(self._alert_far_hz, self._far_threshold_hz)
        lowest_hz = min(verdict.estimate_hz, rated.far_final_hz)
        is_alert = verdict.published and lowest_hz <= self._alert_far_hz
        return is_alert or is_rare or rated.p_astro_final > LEAST_P_ASTRO

    def _is_published(self, rated: Rated) -> bool:
        return rated.judged.significance.published or self._is_significant(rated)

    def _is_mapped(self, place: int, rated: Rated) -> bool:
        return place in self._foremost or self._is_significant(rated)

    def _by_chunk(self) -> Iterator[tuple[Path, list[tuple[int, Rated]]]]:
        self._spool.seek(0)
        numbered = ((place, pickle.load(self._spool)) for place in range(self._count))
        for number, own in groupby(numbered, lambda pair: pair[1].chunk):
            in_order = sorted(own, key=lambda pair: pair[1].judged.candidate.time_ns)
            yield self._joined.parts[number].path, in_order

    def _lacking(self, path: Path, numbered: Iterable[tuple[int, Rated]]) -> list[Candidate]:
        """Return those for which their chunk did not foresee what is needed."""
        is_mapped, wanted = [], []
        for place, rated in numbered:
            if (mapped := self._is_mapped(place, rated)) or self._is_published(rated):
                is_mapped.append(mapped)
                wanted.append(rated.judged.candidate)
        return [
            candidate
            for candidate, mapped, kept in zip(
                wanted, is_mapped, read_kept(path, wanted), strict=True
            )
            if kept is None or (kept.is_cut_down and mapped)
        ]

    def _unsampled(self, path: Path, numbered: Iterable[tuple[int, Rated]]) -> dict[int, Candidate]:
        """Return by place those that are to get a posterior, and have none yet."""
        wanted = {
            place: rated.judged.candidate
            for place, rated in numbered
            if self._is_significant(rated) or (place in self._foremost and rated.judged.stands_out)
        }
        if not wanted:
            return {}
        kept = zip(wanted, read_kept(path, wanted.values()), strict=True)
        return {place: wanted[place] for place, own in kept if own and own.can_be_sampled}

    def _records(
        self, writer: ResultWriter
    ) -> Iterator[tuple[Record | None, FinalCandidate | None]]:
        """Yield for each candidate its line and what its folder is made of, if it gets them."""
        warnings = Warnings()
        for path, numbered in self._by_chunk():
            stored = read_details(path, [rated.judged.candidate for _, rated in numbered])
            for (place, rated), found in zip(numbered, stored, strict=True):
                details = self._sampled.pop(place, found) or Details()
                record = self._record(rated, details, writer, warnings)
                self._note(place, rated, record, details)
                is_mapped = self._is_mapped(place, rated)
                final = None
                if is_mapped or place in self._minor:
                    self.with_folders.append(record)
                    channels = self._joined.owners[rated.chunk].entry.channels
                    description = rated.judged.candidate.description
                    final = FinalCandidate(record, description, details, channels, is_mapped)
                yield record if is_mapped or self._is_published(rated) else None, final

    def _record(
        self, rated: Rated, details: Details, writer: ResultWriter, warnings: Warnings
    ) -> Record:
        record = writer.marked(make_record(rated.judged, details.description, details.source))
        injected = self._joined.hardware_injections
        record = replace(
            record,
            revision=record.revision + 1 + (details.posterior is not None),  # As in the daemon.
            related=warnings.before(record),
            far_final_hz=rated.far_final_hz,
            far_final_is_modelled=rated.far_final_is_modelled,
            p_astro_final=rated.p_astro_final,
            hardware_injection=any(
                clip_segments(injected[name], near_candidate(record))
                for name in record.detectors
                if injected.get(name)
            ),
        )
        if self._is_published(rated):
            warnings.add(record)
            writer.count_published(record)
        else:
            self.unpublished.add(record.id)
        return record

    def _note(self, place: int, rated: Rated, record: Record, details: Details) -> None:
        self.shown = heapq.nsmallest(BEST, [*self.shown, record], key=by_significance)
        if place in self._leading:
            self.leading_id = record.id
        if place in self._plotted and details.snapshots and details.has_strain:
            self.snapshots[record.id] = details.snapshots
        if self._is_significant(rated) and details.sky_map is None:
            self._unmapped.append(record.id)


def _sampled(details: Details) -> Details:
    try:
        return details.sampled()
    except InputError as error:
        _log.warning("a candidate keeps its rough source: %s", error)
        return details


def _files_of(batch: Sequence[FinalCandidate]) -> list[dict[str, bytes]]:
    return [candidate_files(final) for final in batch]

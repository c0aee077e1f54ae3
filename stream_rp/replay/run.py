"""A search of stored strain from end to end: rank its chunks, add them up, write the results."""

import logging
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.core.time import RATE_HZ
from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.io.background_hdf import earlier_background
from stream_rp.replay.archive import Archive
from stream_rp.replay.candidates import Candidates
from stream_rp.replay.chunk_hdf import read_triggers
from stream_rp.replay.cluster import Cluster
from stream_rp.replay.identity import SearchIdentity
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.job import Job
from stream_rp.replay.start import require_livetime, start_detectors
from stream_rp.replay.store import ChunkStore
from stream_rp.replay.strain import StrainReader, require_injectable
from stream_rp.replay.totals import Totals, assign_significance
from stream_rp.report.recorder import Report
from stream_rp.results.event_table import write_event_table
from stream_rp.results.folder import replacing_results
from stream_rp.results.writer import ResultWriter
from stream_rp.settings import CHUNK_S
from stream_rp.significance.background import Background, conditions
from stream_rp.significance.record import Record
from stream_rp.stages.refactorizer import InitialFactors, Refactorizer

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What a replay found, in the form in which it was written."""

    shown: list[Record]
    """The most significant candidates, published or not, in that order."""
    events: list[Record]
    summary: dict[str, Any]
    report: Report


def replay(archive: Archive, inputs: Any, *rest: Any, **options: Any) -> Outcome:
    """Take either form of the arguments of `_replay`."""
    options.pop("is_cluster", None)
    if isinstance(inputs, InitialFactors):
        names = {"injections", "population", "alerts", "background"} & options.keys()
        inputs = Inputs(inputs, rest[0], **{name: options.pop(name) for name in names})
        rest = rest[1:]
    return _replay(archive, inputs, *rest, **options)


def _replay(
    archive: Archive,
    inputs: Inputs,
    out: Path,
    *,
    identity: SearchIdentity | None = None,
    lead_in: bool = True,
    chunk_s: int = CHUNK_S,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> Outcome:
    initial, search, injections = inputs.initial, inputs.search, inputs.injections
    population, alerts, background = inputs.population, inputs.alerts, inputs.background
    is_cluster = isinstance(mapper, Cluster)
    began = time.perf_counter()
    require_injectable(archive, injections, progress)
    with replacing_results(out) as place:
        writer = ResultWriter(out, search, injections, place)
        for name, timeline in archive.timelines.items():
            writer.add_detector(name)
            writer.channels[name] = min(timeline.channels)

        length_s = (archive.segment.end - archive.segment.start) / RATE_HZ
        refactorizer = Refactorizer(initial, search, mapper, progress, reach_s=length_s)
        reader = StrainReader(archive, injections, initial.settings.f_lower_hz, search)
        first_noises = start_detectors(reader, refactorizer, writer.livetimes)
        any_factors = next(iter(refactorizer.factors.values()))
        job = Job(
            archive=archive,
            injections=injections,
            search=search,
            population=population,
            alerts=alerts,
            factors=refactorizer.factors,
            first_noises=first_noises,
            given_psds=[name for name in first_noises if initial.psd_for(name)],
            background=_background(background, conditions(any_factors, search, population), out),
        )

        store = ChunkStore(out, job, chunk_s, identity.label if identity else "")
        try:
            (store.rank_on if is_cluster else store.rank_here)(mapper, progress)
        finally:
            store.remove_if_empty()
        totals, counted = _add_up(job, store, writer)
        candidates = Candidates(
            job, totals, list(store.paths.values()), mapper if is_cluster else map
        )
        _write(candidates, store, writer)
        write_event_table(candidates.written, out, place)
        writer.write_background(counted)
        wall_s = time.perf_counter() - began
        summary = writer.write_summary(
            archive.segment,
            counted,
            wall_seconds=wall_s,
            identity=msgspec.to_builtins(identity),
        )
    store.discard()
    return _outcome(job, candidates, totals, summary, writer)


def _background(earlier: Path | None, own_conditions: dict[str, str], out: Path) -> Background:
    if earlier is None:
        return Background(own_conditions)
    own = out / layout.BACKGROUND
    return earlier_background(earlier, own_conditions, own=own, refuse_other_search=True)


def _add_up(job: Job, store: ChunkStore, writer: ResultWriter) -> tuple[Totals, Background]:
    """Assign significance, and give the writer the livetime. A search of nothing is an error."""
    judge = job.judge()
    totals = assign_significance(store.results(), judge, job.injected_ns[None])
    if judge.repeated_s:
        _log.warning(
            "--background already has %.0f s of this strain's time, which count only once",
            judge.repeated_s,
        )
    writer.describe_bank(job.any_factors)
    for name, livetime in totals.livetimes.items():
        writer.livetimes[name].extend(livetime)
        writer.found_missed.add_data(livetime.present)
    try:
        require_livetime(job.archive, writer.livetimes, job.factors)
    except InputError:
        store.discard()
        raise
    return totals, judge.background


def _write(candidates: Candidates, store: ChunkStore, writer: ResultWriter) -> None:
    """Write the triggers, the candidates and what became of the injections."""
    with writer.trigger_file(layout.TRIGGERS) as file:
        for path in store.paths.values():
            for detector, triggers in read_triggers(path):
                file.add(detector, triggers)
    candidates.write_files(writer)
    for record in candidates.published:
        writer.count_published(record)
    writer.write_events(candidates.written)
    writer.write_found_missed()


def _outcome(
    job: Job, candidates: Candidates, totals: Totals, summary: dict[str, Any], writer: ResultWriter
) -> Outcome:
    """Gather what the terminal and the report show."""
    board = totals.board
    published = {record.id for record in candidates.published}
    for record in (*candidates.written, *candidates.shown):
        board.add_candidate(record, is_published=record.id in published)
    report = Report(
        best=candidates.leading_id,
        board=board,
        foreground=totals.foreground,
        summary=summary,
        snapshots={
            key: own for key, own in candidates.snapshots.items() if key in board.candidates
        },
        sources=job.archive.sources,
        injections=writer.recovery(),
    )
    return Outcome(candidates.shown, candidates.written, summary, report)

"""A search of stored strain from end to end."""

import heapq
import logging
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stream_rp.bank.population import DEFAULT_POPULATION, Population
from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, Work, silent
from stream_rp.core.time import RATE_HZ, Segment, to_sample
from stream_rp.errors import InputError
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate, by_significance
from stream_rp.events.related import Warnings
from stream_rp.io import layout
from stream_rp.io.background_hdf import OtherRankingError, read_background, set_aside
from stream_rp.io.triggers_hdf import TriggerWriter
from stream_rp.noise.history import SETTLE
from stream_rp.noise.quality import REASONS
from stream_rp.replay.archive import Archive
from stream_rp.replay.chunks import ChunkedWorker, Chunking
from stream_rp.replay.pipeline import Pipeline, StrainReader, TriggerSource
from stream_rp.report.foreground import Foreground
from stream_rp.report.recorder import Recorder, Report
from stream_rp.results.livetime import Livetime
from stream_rp.results.writer import ResultWriter, replacing_results
from stream_rp.settings import AlertSettings, SearchSettings
from stream_rp.simulation.signals import Injection
from stream_rp.stages.events import Events
from stream_rp.stages.ingest import FirstLook
from stream_rp.stages.messages import FinalCandidate, Findings, Record
from stream_rp.stages.refactorizer import InitialFactors, Refactorizer
from stream_rp.stages.worker import Worker, look_ahead

_log = logging.getLogger(__name__)

_SHOWN = 5
"""How many of the best candidates are shown, significant or not."""
_PLOTTED = 20
"""How many of the best get plots in the report."""


@dataclass(frozen=True)
class Outcome:
    """What a replay found, in the form in which it was written."""

    shown: list[Record]
    """The most significant candidates, published or not, in that order."""
    events: list[Record]
    summary: dict[str, Any]
    report: Report


def replay(
    archive: Archive,
    initial: InitialFactors,
    search: SearchSettings,
    out: Path,
    *,
    injections: Sequence[Injection] = (),
    population: Population = DEFAULT_POPULATION,
    alerts: AlertSettings | None = None,
    background: Path | None = None,
    chunking: Chunking | None = None,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> Outcome:
    """Search `archive`, with `injections` added, and write the results to the folder `out`."""
    began = time.perf_counter()
    reader = StrainReader(archive, injections, initial.settings.f_lower_hz, search)
    with replacing_results(out) as place:
        writer = ResultWriter(out, search, injections, place)
        for name, timeline in archive.timelines.items():
            writer.add_detector(name)
            writer.channels[name] = min(timeline.channels)
        with writer.trigger_file(layout.TRIGGERS) as triggers:
            length_s = (archive.segment.end - archive.segment.start) / RATE_HZ
            refactorizer = Refactorizer(initial, search, mapper, progress, reach_s=length_s)
            looks = _start_detectors(reader, refactorizer, writer.livetimes)
            events = _start_events(refactorizer, search, population, writer, background)
            stretches = reader.stretches(events.factors)
            worker: TriggerSource = Worker(search, mapper)
            if chunking is not None:
                folder = out / layout.CHUNKS
                worker = ChunkedWorker(reader, stretches, refactorizer.factors, folder, chunking)
            pipeline = Pipeline(refactorizer, worker, events, search)
            run = _Run(pipeline, writer, triggers, alerts or AlertSettings())
            run.search(reader, stretches, looks, progress)
        _require_livetime(archive, writer.livetimes, looks)
        records = run.finish()
        writer.write_events(records)
        writer.write_found_missed()
        writer.write_background(events.background)
        wall_s = time.perf_counter() - began
        summary = writer.write_summary(archive.segment, events, wall_seconds=wall_s)
    if isinstance(worker, ChunkedWorker):
        worker.discard()
    return run.outcome(records, summary, archive.sources)


def _start_detectors(
    reader: StrainReader, refactorizer: Refactorizer, livetimes: Mapping[str, Livetime]
) -> dict[str, FirstLook | None]:
    """Get each detector its first factors, and return what its first strain has shown."""
    archive = reader.archive
    given = [name for name in archive.timelines if refactorizer.initial.psd_for(name)]
    firsts = {
        name: reader.first_psd(name, archive.segment, checking=name in given)
        for name in archive.timelines
    }
    others = {name: first for name, first in firsts.items() if name not in given}
    looks = {name: first.result for name, first in others.items() if first.result}
    estimates = {name: look.estimate for name, look in looks.items() if look.estimate}
    for name in sorted(others.keys() - estimates.keys()):
        cause = f"{archive.timelines[name].name}: {others[name].why_none}"
        if not given and not estimates:
            raise InputError(cause)
        _log.warning("%s is left out: %s", name, cause)
        if unfit := others[name].unfit:
            livetimes[name].unfit.append(unfit)
    refactorizer.start_from_given({name: archive.f_high_hz(name) for name in given})
    failures = refactorizer.start_from_data(estimates)
    if not refactorizer.factors:
        name = min(failures)
        raise InputError(f"{archive.timelines[name].name}: {failures[name].error}")
    for name, failure in failures.items():
        _log.warning("%s is left out: %s", name, failure.error)
    return {name: firsts[name].result for name in refactorizer.factors}


def _start_events(
    refactorizer: Refactorizer,
    search: SearchSettings,
    population: Population,
    writer: ResultWriter,
    earlier: Path | None,
) -> Events:
    """Return the events stage, which may start from an `earlier` background."""
    factors = next(iter(refactorizer.factors.values()))
    background = Background(factors, search, population)
    if earlier is not None:
        try:
            read_background(earlier, background)
        except OtherRankingError as error:
            own = writer.folder / layout.BACKGROUND
            kept = set_aside(own) if own.exists() and own.samefile(earlier) else earlier
            _log.warning("%s; it is kept as %s, and a new background begins", error, kept)
    return Events(factors, search, background, writer.found_missed.trigger_times_ns)


def _require_livetime(
    archive: Archive, livetimes: Mapping[str, Livetime], started: Collection[str]
) -> None:
    """Say what was not searched, and why. A search of nothing is an error."""
    nothing = not any(livetime.searched for livetime in livetimes.values())
    for name, livetime in livetimes.items():
        unfit_s = livetime.unfit_seconds(archive.segment)
        if livetime.searched:
            for reason, seconds in unfit_s.items():
                _log.warning("%s: %.1f s of strain are a gap: %s", name, seconds, REASONS[reason])
            continue
        if unfit_s:
            reason = max(unfit_s, key=unfit_s.__getitem__)
            cause = f"{name}'s strain is not fit to search: {REASONS[reason]}"
        else:
            cause = (
                f"{name} has no unbroken strain (not NaN, zero or flagged) for longer than "
                f"{SETTLE / RATE_HZ:g} s"
            )
        if nothing:
            raise InputError(f"{archive.timelines[name].name}: {cause}")
        if name in started:
            _log.warning("%s was not searched: %s: %s", name, archive.timelines[name].name, cause)


class _Run:
    """Drives the pipeline, and hands what it finds to the writer and the report."""

    def __init__(
        self,
        pipeline: Pipeline,
        writer: ResultWriter,
        triggers: TriggerWriter,
        alerts: AlertSettings,
    ) -> None:
        self._alerts = alerts
        self._warnings = Warnings()
        self._pipeline = pipeline
        self._writer = writer
        self._triggers = triggers
        f_upper_hz = pipeline.events.factors.settings.f_upper_hz
        injected_ns = writer.found_missed.trigger_times_ns(f_upper_hz)
        self._recorder = Recorder(Foreground([to_sample(time_ns) for time_ns in injected_ns]))
        self._published: list[tuple[Record, Candidate]] = []
        self._best: list[FinalCandidate] = []

    def search(
        self,
        reader: StrainReader,
        stretches: Sequence[range],
        looks: Mapping[str, FirstLook | None],
        progress: Progress,
    ) -> None:
        """Search every stride. `looks` are those at the beginning of the first stretch."""
        pipeline = self._pipeline
        for name, look in looks.items():
            pipeline.detectors[name].restart(look)
        strides = ((stretch, start) for stretch in stretches for start in stretch)
        flush = look_ahead(pipeline.events.factors.settings)
        strain_s = sum(stretch.stop - flush - stretch.start for stretch in stretches) / RATE_HZ
        work = Work("searching", sum(map(len, stretches)), "s of strain", amount=strain_s)
        for stretch, start in progress(strides, work):
            if start == stretch.start and stretch is not stretches[0]:
                self._take(pipeline.events.flush())
                for name, detector in pipeline.detectors.items():
                    first = reader.first_psd(name, Segment(start, stretch.stop), checking=True)
                    detector.restart(first.result)
            segment = Segment(start, start + stretch.step)
            blocks = {name: reader.block(name, segment) for name in pipeline.detectors}
            self._take(pipeline.process(blocks))
            for name, detector in pipeline.detectors.items():
                self._recorder.note_estimate(name, detector.estimate, detector.drift)
        self._take(pipeline.events.flush())
        for name, detector in pipeline.detectors.items():
            self._writer.livetimes[name].failures += detector.failures

    def finish(self) -> list[Record]:
        """Return the lines of events.jsonl: the published candidates, and the best in any case."""
        events = self._pipeline.events
        self._infer_sources()
        best = [(final.record, final.candidate) for final in self._best]
        for record, candidate in (*self._published, *best):
            record["far_final_hz"] = events.final_far_hz(candidate)
        records = [record for record, _ in self._published]
        if self._best and not self._best[0].candidate.significance.published:
            self._writer.write_candidate(self._best[0], events.factors)
            records.append(self._best[0].record)
        # The background grows, so the rarest, which leads the report, may not rank highest.
        rarest = _rarest_id(records)
        for place, final in enumerate(self._best):
            is_best = place == 0 or final.record["id"] == rarest
            if is_best and not self._is_mapped(final.candidate):
                self._writer.write_sky_map(final)
        return records

    def outcome(
        self, records: list[Record], summary: dict[str, Any], sources: Mapping[str, str]
    ) -> Outcome:
        """Gather what the terminal and the report show."""
        shown = self._shown()
        board = self._recorder.board
        published = {record["id"] for record, _ in self._published}
        for record in (*records, *shown):
            board.add_candidate({**record, "below_threshold": record["id"] not in published})
        snapshots = {
            final.record["id"]: final.snapshots
            for final in self._best
            if final.record["id"] in board.candidates
        }
        report = Report(
            best=_rarest_id(records),
            board=board,
            foreground=self._recorder.foreground,
            summary=summary,
            snapshots=snapshots,
            sources=sources,
            injections=self._writer.recovery(),
        )
        return Outcome(shown=shown, events=records, summary=summary, report=report)

    def _shown(self) -> list[Record]:
        known = {final.record["id"]: final.record for final in self._best}
        known |= {record["id"]: record for record, _ in self._published}
        return heapq.nsmallest(_SHOWN, known.values(), key=by_significance)

    def _infer_sources(self) -> None:
        """Give a source to those of the best that are written or shown, though not published."""
        shown = {record["id"] for record in self._shown()}
        for place, final in enumerate(self._best):
            if place == 0 or final.record["id"] in shown:
                self._best[place] = self._pipeline.events.with_source(final)

    def _take(self, findings: Findings) -> None:
        events = self._pipeline.events
        self._writer.count_strides(findings)
        self._recorder.note_findings(findings)
        for name, triggers in findings.triggers.items():
            self._triggers.add(name, triggers)
        for candidate in findings.final:
            if events.factors.cut_of(candidate.template) == 0:
                far_hz = candidate.significance.estimate_hz
                self._recorder.foreground.add_candidate(to_sample(candidate.time_ns), far_hz)
            published = candidate.significance.published
            shown = len(self._best) < _SHOWN or (
                candidate.ranking_statistic > _ranking(self._best[_SHOWN - 1])
            )
            if not (published or shown):
                continue
            # Most that enter the best leave it again, so their sources wait for the end.
            final = events.describe(candidate) if published else events.capture(candidate)
            final.record["related"] = self._warnings.before(final.record)
            self._best = heapq.nlargest(_PLOTTED, [*self._best, final], key=_ranking)
            if published:
                self._published.append((final.record, candidate))
                self._writer.count_published(final.record)
                self._writer.write_candidate(final, events.factors)
                self._warnings.add(final.record)
            if self._is_mapped(candidate):
                self._writer.write_sky_map(final)

    def _is_mapped(self, candidate: Candidate) -> bool:
        verdict = candidate.significance
        return verdict.published and self._alerts.is_significant(verdict.estimate_hz)


def _rarest_id(records: Sequence[Record]) -> str | None:
    return min(records, key=by_significance)["id"] if records else None


def _ranking(final: FinalCandidate) -> float:
    return final.candidate.ranking_statistic

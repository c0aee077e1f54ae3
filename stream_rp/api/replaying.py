"""From a replay's options to its results. The command and `find_candidates` both go this way."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from stream_rp.api import inputs, open_data, options
from stream_rp.api.arguments import paths_of
from stream_rp.core.progress import Progress, silent
from stream_rp.errors import InputError
from stream_rp.io.claims import REMEDY
from stream_rp.replay.archive import Archive
from stream_rp.replay.identity import SearchIdentity, claim_for_replay, strain_digest
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.margins import AFTER_S, BEFORE_S
from stream_rp.replay.run import Outcome, replay
from stream_rp.settings import CHUNK_S, AlertSettings, require_range
from stream_rp.stages.refactorizer import InitialFactors

_BEFORE_EVENT_S = 256
"""The least that is searched of a long file before the event. It is room for a PSD."""
_SPARE_S = 4
"""Strain is wanted from this long before the longest template starts, for the filters to settle."""
_AFTER_EVENT_S = 32
_EVENT_FILES = "strain"
_RUN_FILES = "downloads"
"""The folders in --out. An event's files stay, and a run's go when they have been searched."""


@dataclass(frozen=True)
class Replayed:
    """A replay whose results are written, but for the report."""

    archive: Archive
    inputs: Inputs
    outcome: Outcome

    @property
    def folder(self) -> Path:
        """Where the results are."""
        return self.outcome.folder

    def write_report(self) -> None:
        """Write report.html, with the sky maps that the candidates have by now."""
        self.outcome.report.write(self.folder, self.outcome.bank)


@contextmanager
def replaying(
    args: Namespace,
    out: Path,
    *,
    is_default: bool = False,
    remedy: str = REMEDY,
    progress: Progress = silent,
) -> Iterator[Replayed]:
    """Search, and keep the folder locked while the caller finishes. See `claim` for keywords."""
    chunk_s = CHUNK_S if args.span is None else args.span
    require_range("span", chunk_s, 16, 1e6)
    options.threads(args)
    archive, initial = _strain_and_factors(args, out)
    inputs.warn_of_psds(initial, archive.timelines)
    given = Inputs(
        initial,
        options.search_settings(args),
        injections=inputs.injections(args),
        population=inputs.population(args),
        glitch_model=inputs.glitch_model(args),
        alerts=options.from_args(AlertSettings, args),
        background=args.background,
        bank_name=inputs.bank_name(args),
    )
    identity = SearchIdentity.of(strain_digest(archive), given)
    with claim_for_replay(
        out,
        identity,
        overwrite=bool(args.overwrite),
        is_default=is_default,
        background=args.background,
        remedy=remedy,
    ) as folder:
        with options.chosen_map(args) as mapper:
            outcome = replay(
                archive,
                given,
                folder,
                identity=identity,
                lead_in=not args.event,
                chunk_s=chunk_s,
                mapper=mapper,
                progress=progress,
            )
        try:
            yield Replayed(archive, given, outcome)
        finally:
            archive.keep_for([])


def _strain_and_factors(args: Namespace, out: Path) -> tuple[Archive, InitialFactors]:
    """Open both. Nothing is downloaded until the bank and the PSDs have passed."""
    inputs.require_order(args)
    chosen = inputs.channels(args)
    has_files = inputs.is_set(args.files)
    if not (args.event or args.observing_run):
        if not has_files:
            raise InputError("replay needs at least one strain FILE, or --event or --run")
        archive = inputs.archive(args, args.files, chosen, (BEFORE_S, AFTER_S))
        return archive, inputs.starting_point(args)

    if args.observing_run and (args.event or has_files):
        other = "--event" if args.event else "other strain"
        raise InputError(f"--run cannot go with {other}. Replay each, and join them with `catalog`")
    initial = inputs.starting_point(args)
    host = (args.gwosc or open_data.DEFAULT_HOST).rstrip("/")
    if args.event:
        own = paths_of("strain", args.files) if has_files else []
        files = [*own, *_fetch_event(args, initial, host, out / _EVENT_FILES)]
        return inputs.archive(args, files, chosen), initial
    run = open_data.find_run(args.observing_run, host, args.detectors, args.start, args.end)
    urls = open_data.run_urls(run, (BEFORE_S, AFTER_S))
    return Archive.fetching(urls, out / _RUN_FILES, chosen, run.start_gps, run.end_gps), initial


def _fetch_event(args: Namespace, initial: InitialFactors, host: str, folder: Path) -> list[Path]:
    """Return the event's files, and keep the search near it unless times are given."""
    before_s = inputs.longest_template_s(initial) + _SPARE_S
    short = args.start is None and args.end is None and before_s <= open_data.SHORT_S / 2
    event = open_data.find_event(args.event, host)
    if args.start is None:
        args.start = int(event.gps_time) - max(before_s, _BEFORE_EVENT_S)
    if args.end is None:
        args.end = int(event.gps_time) + _AFTER_EVENT_S
    return open_data.fetch_strain(event, folder, args.start, args.end, short=short)

"""`stream-rp replay`: search stored strain."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.settings import CHUNK_S, AlertSettings, require_range
from stream_rp_services.cli import cluster, display, inputs, open_data, options
from stream_rp_services.cli.parser import Command, Parser, Switch, without
from stream_rp_services.cli.progress import progress

if TYPE_CHECKING:
    from stream_rp.stages.refactorizer import InitialFactors
    from stream_rp_services.bus.messages import Origin

_BEFORE_EVENT_S = 256
"""The least that is searched of a long file before the event. It is room for a PSD."""
_SPARE_S = 4
"""Strain is wanted from this long before the longest template starts, for the filters to settle."""
_AFTER_EVENT_S = 32


def _add_options(parser: Parser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="HDF5, GWF or text; a folder, a pattern or a LAL cache",
    )
    parser.add_argument(
        "--start", type=options.gps_time, metavar="TIME", help="use no earlier data"
    )
    parser.add_argument("--end", type=options.gps_time, metavar="TIME", help="use no later data")
    parser.add_argument("--event", metavar="NAME", help="fetch this event's strain from GWOSC")
    parser.add_argument(
        "--gwosc", metavar="URL", help=f"its server (default {open_data.DEFAULT_HOST})"
    )
    parser.add_argument(
        "--background", type=Path, metavar="FILE", help="start from an earlier background.hdf"
    )
    parser.add_argument("--report", action=Switch, help="write report.html (the default)")
    cluster.add_cluster_options(parser)
    parser.add_argument(
        "--span",
        type=options.integer,
        metavar="SECONDS",
        help=f"of a chunk, which is stored as it ends (default {CHUNK_S})",
    )
    options.add_search_options(parser)
    parser.no_effect(without("--event"), "--gwosc")


def _run(args: argparse.Namespace) -> None:
    """Search, write the results, and print the likely signals."""
    from stream_rp.io.layout import REPORT
    from stream_rp.io.population_toml import load_population
    from stream_rp.replay.identity import SearchIdentity, claim_for_replay, strain_digest
    from stream_rp.replay.inputs import Inputs
    from stream_rp.replay.run import replay
    from stream_rp.report.bank import bank_text
    from stream_rp_services.cli.outcome import print_outcome
    from stream_rp_services.events.alerts import Alerts

    out = options.out(args)
    start = None
    if args.event:
        start = inputs.starting_point(args)
        _fetch(args, start, out)
    files = options.required(args, "files", "at least one strain FILE, or --event")
    # A cluster's workers have another working folder.
    files = [path.absolute() for path in files] if args.scheduler else files
    archive = inputs.archive(args, files, inputs.channels(args))
    start = start or inputs.starting_point(args)
    inputs.warn_of_psds(start, archive.timelines)
    search = options.search_settings(args)
    injections = inputs.injections(args)
    population = load_population(args.population)
    alert_settings = options.from_args(AlertSettings, args)
    Alerts(alert_settings, out)  # It refuses what is not installed.
    chunk_s = CHUNK_S if args.span is None else args.span
    require_range("span", chunk_s, 16, 1e6)
    given = Inputs(
        start,
        search,
        injections=injections,
        population=population,
        alerts=alert_settings,
        background=args.background,
        bank_name=Path(args.factors or args.bank or "default").name,
    )
    identity = SearchIdentity.of(strain_digest(archive), given)
    with claim_for_replay(
        out,
        identity,
        overwrite=bool(args.overwrite),
        is_default=args.out is None,
        background=args.background,
    ) as out:
        with cluster.chosen_map(args) as mapper:
            outcome = replay(
                archive,
                given,
                out,
                lead_in=not args.event,
                identity=identity,
                chunk_s=chunk_s,
                mapper=mapper,
                progress=progress,
            )
        display.release_warnings()
        bank = bank_text(start.bank, given.bank_name)
        try:
            print_outcome(outcome, out, bank)
            origin: Origin = "injected" if injections or archive.is_made_up else "stored"
            Alerts(alert_settings, out).send_all(outcome.events, origin, archive.timelines)
        finally:
            if args.report is not False:
                outcome.report.write(out, bank)
                print(f"Report: {out / REPORT}")


def _fetch(args: argparse.Namespace, start: "InitialFactors", out: Path) -> None:
    """Add the event's files, and keep the search near it unless times are given."""
    from stream_rp.bank.table import chirp_mass
    from stream_rp.bank.waveforms import newtonian_duration_s

    bank = start.bank.starting_from(start.settings.f_lower_hz)
    longest_s = newtonian_duration_s(chirp_mass(bank.mass1, bank.mass2), bank.f_lower).max()
    # The next order makes a template up to 3% longer.
    before_s = int(1.03 * longest_s) + _SPARE_S
    host = (args.gwosc or open_data.DEFAULT_HOST).rstrip("/")
    short = args.start is None and args.end is None and before_s <= open_data.SHORT_S / 2
    event = open_data.find_event(args.event, host)
    if args.start is None:
        args.start = int(event.gps_time) - max(before_s, _BEFORE_EVENT_S)
    if args.end is None:
        args.end = int(event.gps_time) + _AFTER_EVENT_S
    paths = open_data.fetch_strain(event, out / "strain", args.start, args.end, short=short)
    args.files = [*(args.files or ()), *paths]


COMMAND = Command(
    name="replay",
    summary="search stored strain",
    description="Search stored strain. Without --psd or --factors, the PSD comes from it.",
    add_options=_add_options,
    run=_run,
)

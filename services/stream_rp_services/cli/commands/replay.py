"""`stream-rp replay`: search stored strain."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.api.open_data import DEFAULT_HOST
from stream_rp.settings import CHUNK_S, AlertSettings
from stream_rp_services.cli import cluster, display, options
from stream_rp_services.cli.parser import Command, Condition, Parser, Switch
from stream_rp_services.cli.progress import progress

if TYPE_CHECKING:
    from stream_rp_services.bus.messages import Origin


def _add_options(parser: Parser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="HDF5, GWF or text; a folder, a pattern or a LAL cache",
    )
    parser.add_argument(
        "--start", type=options.gps_time, metavar="TIME", help="give no earlier results"
    )
    parser.add_argument(
        "--end", type=options.gps_time, metavar="TIME", help="give no later results"
    )
    parser.add_argument("--event", metavar="NAME", help="fetch this event's strain from GWOSC")
    parser.add_argument(
        "--run",
        dest="observing_run",
        metavar="NAME",
        help="fetch this observing run's, such as O3a, as the search goes; see --start and --end",
    )
    parser.add_argument(
        "--detectors", nargs="+", metavar="NAME", help="those of the run to search (default: all)"
    )
    parser.add_argument("--gwosc", metavar="URL", help=f"their server (default {DEFAULT_HOST})")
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
    is_local = Condition(
        "without --event or --run", lambda args: not (args.event or args.observing_run)
    )
    parser.no_effect(is_local, "--gwosc")
    parser.no_effect(Condition("without --run", lambda args: not args.observing_run), "--detectors")


def _run(args: argparse.Namespace) -> None:
    """Search, write the results, and print the likely signals."""
    from stream_rp.api.replaying import replaying
    from stream_rp.io.layout import REPORT
    from stream_rp_services.cli.outcome import print_outcome
    from stream_rp_services.events.alerts import Alerts

    out = options.out(args)
    alert_settings = options.from_args(AlertSettings, args)
    Alerts(alert_settings, out)  # It refuses what is not installed.
    with replaying(args, out, is_default=args.out is None, progress=progress) as done:
        display.release_warnings()
        try:
            print_outcome(done.outcome)
            is_made_up = done.inputs.injections or done.archive.is_made_up
            origin: Origin = "injected" if is_made_up else "stored"
            alerts = Alerts(alert_settings, done.folder)
            alerts.send_all(done.outcome.events, origin, done.archive.timelines)
        finally:
            if args.report is not False:
                done.write_report()
                print(f"Report: {done.folder / REPORT}")


COMMAND = Command(
    name="replay",
    summary="search stored strain",
    description="Search stored strain. Without --psd or --factors, the PSD comes from it.",
    add_options=_add_options,
    run=_run,
)

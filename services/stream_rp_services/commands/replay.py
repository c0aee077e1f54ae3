"""`stream-rp replay`: search stored strain."""

import argparse
import json
from pathlib import Path

from stream_rp.parallel import thread_map
from stream_rp.settings import AlertSettings
from stream_rp_services import display, options


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser("replay", help="search stored strain")
    parser.description = "Search stored strain. Without --psd or --factors, the PSD comes from it."
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="HDF5, GWF or GWOSC text, or a folder"
    )
    parser.add_argument("--start", type=options.gps_time, metavar="GPS", help="use no earlier data")
    parser.add_argument("--end", type=options.gps_time, metavar="GPS", help="use no later data")
    parser.add_argument(
        "--background", type=Path, metavar="FILE", help="start from an earlier background.hdf"
    )
    parser.add_argument(
        "--report", action=argparse.BooleanOptionalAction, help="write report.html (the default)"
    )
    options.add_search_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Search, write the results, and print the best candidates."""
    from stream_rp.archive import Archive
    from stream_rp.io.layout import INJECTIONS, REPORT
    from stream_rp.io.strain import open_strain
    from stream_rp.replay import replay
    from stream_rp.views.report import write_report
    from stream_rp_services.alerts import Alerts

    files, out = options.required(args, "files", "at least one strain FILE"), options.out(args)
    archive = Archive.between(open_strain(files, options.channels(args)), args.start, args.end)
    start = options.starting_point(args)
    search, injections = options.search_settings(args), options.injections(args)
    alerts = Alerts(options.from_args(AlertSettings, args), search, out)
    with thread_map(options.threads(args)) as mapper:
        outcome = replay(
            archive,
            start,
            search,
            out,
            injections=injections,
            background=args.background,
            mapper=mapper,
            progress=display.progress,
        )
    summary = outcome.summary
    print(f"Searched with {summary['templates']} templates in {summary['wall_seconds']:.1f} s:")
    for name, account in summary["detectors"].items():
        counts = (f"{kind}: {len(account[kind])}" for kind in ("gaps", "gates", "refactorizations"))
        print(f"  {name}  {account['analysed_seconds']:.1f} s of strain, {', '.join(counts)}")
    if outcome.best:
        print(f"\n{display.candidate_table(outcome.best, list(archive.timelines))}\n")
    print(f"Significant candidates: {summary['significant_candidates']}")
    if injections:
        print(f"\n{display.recovery_table(json.loads((out / INJECTIONS).read_text()))}\n")
    print(f"Results are in {out}", flush=True)
    try:
        alerts.send_all(outcome.events)
    finally:
        if args.report is not False:
            write_report(out, outcome.board, summary, outcome.evidence, archive.sources)
            print(f"Report: {out / REPORT}")

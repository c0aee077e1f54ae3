"""`stream-rp replay`: search stored strain."""

import argparse
from pathlib import Path

from stream_rp.parallel import thread_map
from stream_rp.settings import SearchSettings
from stream_rp_services import display, options

DEFAULT_OUT = Path("stream-rp-out")


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser("replay", help="search stored strain")
    parser.description = "Search stored strain. Without --psd or --factors, the PSD comes from it."
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="HDF5, GWF or GWOSC text, or a folder"
    )
    parser.add_argument("--start", type=options.gps_time, metavar="GPS", help="use no earlier data")
    parser.add_argument("--end", type=options.gps_time, metavar="GPS", help="use no later data")
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"results (default {DEFAULT_OUT})")
    options.add_search_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Search, write the results, and print the best candidates."""
    from stream_rp.archive import Archive
    from stream_rp.io.strain import open_strain, parse_channels
    from stream_rp.replay import replay

    files = options.required(args, "files", "at least one strain FILE")
    timelines = open_strain(files, parse_channels(args.channel or []))
    archive = Archive.between(timelines, args.start, args.end)
    start = options.starting_point(args)
    search = options.from_args(SearchSettings, args)
    out = args.out or DEFAULT_OUT
    with thread_map(options.threads(args)) as mapper:
        outcome = replay(archive, start, search, out, mapper=mapper, progress=display.progress)
    summary = outcome.summary
    print(f"Searched with {summary['templates']} templates in {summary['wall_seconds']:.1f} s:")
    for name, account in summary["detectors"].items():
        counts = (f"{kind}: {len(account[kind])}" for kind in ("gaps", "gates", "refactorizations"))
        print(f"  {name}  {account['analysed_seconds']:.1f} s of strain, {', '.join(counts)}")
    if outcome.best:
        print(f"\n{display.candidate_table(outcome.best, list(timelines))}\n")
    significant = sum(e["ranking_statistic"] >= search.ranking_threshold for e in outcome.events)
    print(f"Candidates with a ranking of {search.ranking_threshold:g} or more: {significant}")
    print(f"Results are in {out}")

"""`stream-rp catalog`: join finished replays."""

import argparse
from pathlib import Path

from stream_rp_services.cli import display, options
from stream_rp_services.cli.parser import Command, Parser, Switch
from stream_rp_services.cli.progress import progress

_DEFAULT_OUT = "stream-rp-catalog"


def _add_options(parser: Parser) -> None:
    parser.add_argument(
        "folders",
        nargs="*",
        type=Path,
        metavar="OUT",
        help="the --out of a finished replay, or of another catalogue",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"results (default {_DEFAULT_OUT})")
    options.add_overwrite(parser)
    parser.add_argument("--report", action=Switch, help="write report.html (the default)")
    options.add_posteriors(parser)


def _run(args: argparse.Namespace) -> None:
    from stream_rp.io.layout import REPORT
    from stream_rp.replay.catalog import catalog
    from stream_rp_services.cli.outcome import print_outcome

    outcome = catalog(
        options.required(args, "folders", "the folder OUT of at least one replay"),
        Path(args.out or _DEFAULT_OUT),
        overwrite=bool(args.overwrite),
        is_default=args.out is None,
        report=args.report is not False,
        posteriors=args.posteriors is not False,
        progress=progress,
    )
    display.release_warnings()
    print_outcome(outcome)
    if args.report is not False:
        print(f"Report: {outcome.folder / REPORT}")


COMMAND = Command(
    name="catalog",
    summary="join replays into one catalogue",
    description="Join finished replays into one result, with one background. It needs no strain.",
    add_options=_add_options,
    run=_run,
)

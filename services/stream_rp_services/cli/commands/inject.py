"""`stream-rp inject`: measure the sensitivity of a finished replay or catalogue."""

import argparse
from pathlib import Path

from stream_rp.settings import CHUNK_S
from stream_rp_services.cli import cluster, display, options
from stream_rp_services.cli.options import integer, number
from stream_rp_services.cli.parser import Command, Parser
from stream_rp_services.cli.progress import progress

_DEFAULT_OUT = "stream-rp-sensitivity"


def _add_options(parser: Parser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, metavar="OUT", help="a finished replay or a catalogue")
    add("--out", type=Path, metavar="DIR", help=f"results (default {_DEFAULT_OUT})")
    options.add_overwrite(parser)
    add("--population", type=Path, metavar="FILE", help="draw from this (default: the search's)")
    add("--passes", type=integer, metavar="N", help="search N times, with new draws (default 1)")
    add("--seed", type=integer, metavar="N", help="seed of the draws (default 0)")
    add(
        "--hopeless-snr",
        type=number,
        metavar="X",
        help="count mergers below this optimal network SNR as missed (default 4)",
    )
    add("--injections", type=Path, metavar="FILE", help="run this set, and draw nothing")
    add("--strain", nargs="+", type=Path, metavar="FILE", help="where it is, if it has moved")
    add("--factors", type=Path, metavar="FILE", help="the replay's, so as not to build them again")
    options.add_threads(parser)
    cluster.add_cluster_options(parser)
    add("--span", type=integer, metavar="SECONDS", help=f"of a chunk (default {CHUNK_S})")
    parser.rivals += [
        {"injections", other} for other in ("population", "passes", "seed", "hopeless_snr")
    ]


def _run(args: argparse.Namespace) -> None:
    from stream_rp.api.injecting import injecting
    from stream_rp.io.layout import INJECTIONS, SENSITIVITY

    done = injecting(
        args,
        options.required(args, "folder", "the folder OUT of a replay or a catalogue"),
        Path(args.out or _DEFAULT_OUT),
        is_default=args.out is None,
        progress=progress,
    )
    display.release_warnings()
    recovery = done.recovery
    count = len(recovery["found"]) + len(recovery["missed"])
    draws = f", of {total:,} draws" if (total := recovery["total_generated"]) else ""
    print(f"Searched {count:,} injections{draws}, in {recovery['livetime_s']:,.0f} s of strain.")
    print(f"\n{display.recovery_table(recovery)}\n")
    print("A false-alarm rate that is lower than the slides can count rests on their model.")
    print(f"Results are in {done.folder}: {INJECTIONS}, and {SENSITIVITY} to reweight")


COMMAND = Command(
    name="inject",
    summary="measure a catalogue's sensitive volume-time",
    description="Search a finished replay's or catalogue's strain again, with injections drawn "
    "from a population, and judge them by its background.",
    add_options=_add_options,
    run=_run,
)

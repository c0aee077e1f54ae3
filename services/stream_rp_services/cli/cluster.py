"""The options that choose between threads and a Dask cluster."""

import argparse
from contextlib import AbstractContextManager

from stream_rp.core.parallel import Mapper, thread_map
from stream_rp.replay.cluster import dask_map
from stream_rp_services.cli import options
from stream_rp_services.cli.parser import Parser, Switch, along_with


def add_cluster_options(parser: Parser) -> None:
    """Add the options that choose Dask. The command must also have --threads."""
    parser.add_argument("--dask", action=Switch, help="work on a local Dask cluster")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")
    parser.no_effect(along_with("--scheduler"), "--no-dask", "--threads")


def chosen_map(args: argparse.Namespace) -> AbstractContextManager[Mapper]:
    """Return the `map` that the options ask for."""
    if args.dask or args.scheduler:
        return dask_map(args.scheduler, options.threads(args))
    return thread_map(options.threads(args))

"""`stream-rp worker`: search with one shard of the bank."""

import argparse
from functools import partial

from stream_rp.core.parallel import thread_map
from stream_rp.settings import SearchSettings, require_range
from stream_rp_services.cli import options
from stream_rp_services.cli.commands import service


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    purpose = "search with one shard of the bank"
    parser = service.add_service_parser(
        subparsers, "worker", purpose, "--snr-threshold", "--false-dismissal"
    )
    parser.add_argument("--shard", type=int, metavar="K", help="this worker, from 0 (default 0)")
    add_workers(parser)
    options.add_threads(parser)
    options.add_projection_options(parser)
    return parser


def add_workers(parser: argparse.ArgumentParser) -> None:
    """Add --workers."""
    parser.add_argument("--workers", type=int, metavar="N", help="how many there are (default 1)")


def workers(args: argparse.Namespace) -> int:
    """Return the number of workers."""
    count: int = 1 if args.workers is None else args.workers
    require_range("workers", count, 1, 4096)
    return count


def run(args: argparse.Namespace) -> None:
    """Run the service."""
    from stream_rp_services.worker.service import Worker

    shard, shards, search = args.shard or 0, workers(args), options.from_args(SearchSettings, args)
    require_range("shard", shard, 0, shards - 1)
    with thread_map(options.threads(args)) as mapper:
        make = partial(Worker, shard, shards, search, mapper=mapper)
        service.serve(args, f"worker-{shard}", make, keeps_state=False)

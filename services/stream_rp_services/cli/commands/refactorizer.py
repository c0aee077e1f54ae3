"""`stream-rp refactorizer`: build the factors, and keep them up to date."""

import argparse
import os
from functools import partial

from stream_rp.core.parallel import thread_map
from stream_rp.settings import SearchSettings
from stream_rp_services.cli import inputs, options
from stream_rp_services.cli.commands import service


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    purpose = "build the factors, and update them when the noise drifts"
    parser = service.add_service_parser(subparsers, "refactorizer", purpose, "--drift-threshold")
    options.add_bank_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Run the service."""
    from stream_rp_services.refactorizer.service import RefactorizerService

    start, search = inputs.starting_point(args), options.from_args(SearchSettings, args)
    os.nice(5)  # Where cores are shared, the search comes first.
    with thread_map(options.threads(args)) as mapper:
        service.serve(
            args, "refactorizer", partial(RefactorizerService, start, search, mapper=mapper)
        )

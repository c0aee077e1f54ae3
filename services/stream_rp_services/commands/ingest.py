"""`stream-rp ingest`: whiten one detector's strain."""

import argparse
from functools import partial

from stream_rp.errors import InputError
from stream_rp.parallel import thread_map
from stream_rp.settings import SearchSettings
from stream_rp_services import config, inputs, options
from stream_rp_services.commands import service
from stream_rp_services.sources import choice


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    purpose = "whiten one detector's strain"
    parser = service.add_service_parser(subparsers, "ingest", purpose, "--gate-threshold")
    parser.add_argument("--detector", metavar="H1", help="which, if the source has several")
    choice.add_source_options(parser)
    options.add_channel_options(parser)
    options.add_segment_options(parser)
    options.add_injections(parser)
    options.add_projection_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Run the service."""
    from stream_rp_services.daemon.ingest import Ingest

    detectors = choice.detectors(args)
    if args.detector is None and len(detectors) > 1:
        raise InputError(f"ingest needs --detector, one of {', '.join(detectors)}")
    detector = args.detector or detectors[0]
    config.require_known("detector in the source", [detector], detectors)
    injector = None
    if injections := inputs.injections(args):
        from stream_rp.simulation.injector import Injector

        injector = Injector(detector, injections)
    search, source = options.from_args(SearchSettings, args), choice.open_source(args, detector)
    with thread_map(1):
        service.serve(
            args, f"ingest-{detector}", partial(Ingest, detector, source, injector, search)
        )

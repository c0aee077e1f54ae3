"""`stream-rp ingest`: whiten one detector's strain."""

import argparse
from functools import partial

from stream_rp.core.parallel import thread_map
from stream_rp.errors import InputError
from stream_rp.settings import SearchSettings
from stream_rp_services.cli import config, inputs, options, sources
from stream_rp_services.cli.commands import service


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    purpose = "whiten one detector's strain"
    parser = service.add_service_parser(subparsers, "ingest", purpose, "--gate-threshold")
    parser.add_argument("--detector", metavar="H1", help="which, if the source has several")
    sources.add_source_options(parser)
    options.add_channel_options(parser)
    options.add_segment_options(parser)
    options.add_injections(parser)
    options.add_projection_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Run the service."""
    from stream_rp_services.ingest.service import Ingest

    detectors = sources.detectors(args)
    if args.detector is None and len(detectors) > 1:
        raise InputError(f"ingest needs --detector, one of {', '.join(detectors)}")
    detector = args.detector or detectors[0]
    config.require_known("detector in the source", [detector], detectors)
    injector = None
    if injections := inputs.injections(args):
        from stream_rp.simulation.signals import Injector

        injector = Injector(detector, injections)
    search, source = options.from_args(SearchSettings, args), sources.open_source(args, detector)
    with thread_map(1):
        service.serve(
            args, f"ingest-{detector}", partial(Ingest, detector, source, injector, search)
        )

"""`stream-rp events`: make candidates of the workers' triggers."""

import argparse

from stream_rp.core.parallel import thread_map
from stream_rp.settings import DETECTORS, AlertSettings, SearchSettings, WaitSettings
from stream_rp_services.cli import config, inputs, options
from stream_rp_services.cli.commands import service

_WAITS = (
    ("--detector-wait", "detector_wait_s", float, "SECONDS", "wait for a detector's late data"),
    ("--service-wait", "service_wait_s", float, "SECONDS", "wait for a silent ingest or worker"),
)


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    purpose = "rank the triggers, publish the candidates and write the results"
    flags = ["--snr-threshold", "--far-threshold", "--ranking-threshold"]
    # The other services act on these. Here they are only recorded, in the summary and background.
    flags += ["--false-dismissal", "--gate-threshold", "--drift-threshold"]
    parser = service.add_service_parser(subparsers, "events", purpose, *flags)
    parser.add_argument(
        "--detectors", nargs="+", metavar="H1", help="wait for these from the start"
    )
    add_waits(parser)
    options.add_refactorize(parser)
    options.add_projection_options(parser)
    options.add_injections(parser)
    options.add_alert_options(parser)
    return parser


def add_waits(parser: argparse.ArgumentParser) -> None:
    """Add the options that bound the wait for an input."""
    options.add_options(parser, WaitSettings, *_WAITS)


def run(args: argparse.Namespace) -> None:
    """Run the service."""
    from stream_rp_services.events.alerts import Alerts
    from stream_rp_services.events.service import Events

    config.require_known("detector", args.detectors or [], DETECTORS)
    search, waits = (options.from_args(SearchSettings, args), options.from_args(WaitSettings, args))
    out, injections = options.out(args), inputs.injections(args)
    alerts = Alerts(options.from_args(AlertSettings, args), search, out)
    with thread_map(1):
        service.serve(
            args,
            "events",
            lambda _, bus: Events(
                args.detectors or [], search, waits, injections, alerts, out, bus
            ),
        )

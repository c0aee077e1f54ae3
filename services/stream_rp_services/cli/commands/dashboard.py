"""`stream-rp dashboard`: the live page."""

import argparse

from stream_rp_services.cli import options
from stream_rp_services.cli.commands import service

DEFAULT_PORT = 8750


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    return service.add_service_parser(subparsers, "dashboard", "show the search in a browser")


def run(args: argparse.Namespace) -> None:
    """Run the service."""
    from stream_rp.core.parallel import thread_map
    from stream_rp_services.dashboard.service import Dashboard

    with thread_map(1):
        service.serve(
            args,
            "dashboard",
            lambda _, address: Dashboard(options.out(args), address),
            default_port=DEFAULT_PORT,
        )

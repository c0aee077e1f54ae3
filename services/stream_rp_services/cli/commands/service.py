"""What the commands of the single services share."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.io.layout import STATE
from stream_rp_services.bus.address import BrokerAddress, add_broker_options
from stream_rp_services.cli import options

if TYPE_CHECKING:
    from stream_rp_services.bus.service import Service


def add_service_parser(
    subparsers: options.Subparsers, name: str, purpose: str, *search_flags: str
) -> argparse.ArgumentParser:
    """Declare a service, with the options that all have."""
    parser = subparsers.add_parser(name, help=f"one service of `run`: {purpose}")
    parser.description = f"One service of `stream-rp run`: {purpose}."
    add_broker_options(parser)
    parser.add_argument("--http", metavar="HOST:PORT", help="(default: loopback; the log gives it)")
    options.add_out(parser)
    if search_flags:
        options.add_search_settings(parser, *search_flags)
    return parser


def log_as(name: str) -> None:
    """Give each line of the log its time and its service."""
    logging.basicConfig(
        format=f"%(asctime)s {name} %(levelname)s %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S%z",
        force=True,
    )


def serve(
    args: argparse.Namespace,
    name: str,
    make: Callable[[Path, BrokerAddress], "Service"],
    *,
    keeps_state: bool = True,
    default_port: int = 0,
) -> None:
    """Make a service from its state folder and its broker, and run it until it is stopped."""
    import asyncio
    from contextlib import nullcontext

    from stream_rp_services.runtime.lifetime import sole_owner
    from stream_rp_services.runtime.listener import listen

    address, state = BrokerAddress.from_args(args), options.out(args) / STATE
    log_as(name)
    with (
        listen(args.http, default_port) as http,
        sole_owner(state, name) if keeps_state else nullcontext(),
    ):
        asyncio.run(make(state, address).run(http))

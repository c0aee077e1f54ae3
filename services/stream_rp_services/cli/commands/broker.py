"""`stream-rp broker`: the embedded broker of `run`."""

import argparse

from stream_rp_services.cli import options
from stream_rp_services.cli.commands import service

DEFAULT_PORT = 1883


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser(
        "broker", help="one service of `run`: an MQTT broker on loopback"
    )
    add_port(parser)
    return parser


def add_port(parser: argparse.ArgumentParser) -> None:
    """Add --broker-port."""
    parser.add_argument(
        "--broker-port", type=int, metavar="PORT", help=f"of the embedded broker ({DEFAULT_PORT})"
    )


def free_port(wanted: int | None) -> int:
    """Return the wanted port if it is free. With no wish, return the usual one, or any."""
    import socket

    from stream_rp.errors import InputError

    try:
        with socket.create_server(
            ("127.0.0.1", DEFAULT_PORT if wanted is None else wanted)
        ) as test:
            return int(test.getsockname()[1])
    except (OSError, OverflowError) as error:
        if wanted is None:
            return free_port(0)
        raise InputError(f"--broker-port {wanted}: cannot listen there: {error}") from error


def run(args: argparse.Namespace) -> None:
    """Run the broker."""
    import asyncio

    from stream_rp_services.bus.embedded import serve

    service.log_as("broker")
    asyncio.run(serve(free_port(args.broker_port or DEFAULT_PORT)))

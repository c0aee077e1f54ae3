"""`stream-rp run`: all the services on one machine."""

import argparse
from typing import TYPE_CHECKING

from stream_rp.io.layout import STATE
from stream_rp.settings import AlertSettings, WaitSettings
from stream_rp_services.bus import address
from stream_rp_services.cli import config, inputs, options, sources
from stream_rp_services.cli.commands import broker, dashboard, events, service, worker

if TYPE_CHECKING:
    from stream_rp_services.runtime.supervisor import Child


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser("run", help="search live strain, as a daemon")
    parser.description = "Start and supervise all services. SIGTERM or Ctrl-C stops them cleanly."
    sources.add_source_options(parser)
    address.add_broker_options(parser, "an embedded one on loopback")
    broker.add_port(parser)
    parser.add_argument(
        "--http",
        metavar="HOST:PORT",
        help=f"dashboard, metrics and health (default 127.0.0.1:{dashboard.DEFAULT_PORT})",
    )
    worker.add_workers(parser)
    events.add_waits(parser)
    options.add_search_options(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Check the options, and supervise the services."""
    import asyncio
    import logging

    from stream_rp_services.cli.launch import launch
    from stream_rp_services.runtime.lifetime import sole_owner
    from stream_rp_services.runtime.listener import listen, url_of
    from stream_rp_services.runtime.supervisor import Child, ChildRefusedError

    _check(args)
    children = []
    if address.given_url(args) is None:
        port = broker.free_port(args.broker_port)
        args.broker = f"mqtt://127.0.0.1:{port}"
        children.append(Child("broker", ["broker", f"--broker-port={port}"]))
    bus = address.BrokerAddress.from_args(args)
    # The URL may hold a password, which other users could read from a list of processes.
    environment = {address.URL_VARIABLE: address.given_url(args) or ""}
    with (
        listen(args.http, dashboard.DEFAULT_PORT) as http,
        sole_owner(options.out(args) / STATE, "run"),
    ):
        children += _services(args)
        service.log_as("run")
        logging.getLogger("stream_rp_services.bus").setLevel(logging.ERROR)
        print(f"Dashboard: {url_of(http)}\nCandidates: {bus}, topic stream-rp/events", flush=True)
        try:
            asyncio.run(
                launch(children, environment, http, bus if args.play or args.duration else None)
            )
        except ChildRefusedError:
            raise SystemExit(2) from None  # The service has given the message.
    print(f"Results are in {options.out(args)}")


def _check(args: argparse.Namespace) -> None:
    """Refuse bad input here, once, and not in each service."""
    from stream_rp_services.events.alerts import Alerts

    args.detectors = sources.detectors(args)
    inputs.starting_point(args)
    inputs.injections(args)
    options.from_args(WaitSettings, args)
    search = options.search_settings(args)
    Alerts(options.from_args(AlertSettings, args), search, options.out(args))


def _services(args: argparse.Namespace) -> "list[Child]":
    from stream_rp_services.cli.main import build_parsers
    from stream_rp_services.runtime.listener import listen
    from stream_rp_services.runtime.supervisor import Child

    parsers, workers = build_parsers()[1], worker.workers(args)

    def child(name: str, command: str, **own: object) -> Child:
        values = {**vars(args), "broker": None, "http": None, **own}
        return Child(name, [command, *config.as_flags(values, parsers[command])], listen(None))

    threads = max(1, options.threads(args) // workers)
    return [
        child("refactorizer", "refactorizer"),
        child("events", "events"),
        *(child(f"ingest-{name}", "ingest", detector=name) for name in args.detectors),
        *(child(f"worker-{k}", "worker", shard=k, threads=threads) for k in range(workers)),
        child("dashboard", "dashboard"),
    ]

"""`stream-rp run`: all the services on one machine."""

import argparse
import socket
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from stream_rp.io.layout import STATE
from stream_rp.settings import AlertSettings, WaitSettings
from stream_rp_services.bus import address
from stream_rp_services.cli import config, display, inputs, options, sources
from stream_rp_services.cli.commands import services
from stream_rp_services.cli.parser import Command, Parser

if TYPE_CHECKING:
    from stream_rp_services.runtime.supervisor import Child


def _add_options(parser: Parser) -> None:
    sources.add_source_options(parser)
    options.add_broker_options(parser, default="an embedded one on loopback")
    options.add_broker_port(parser)
    parser.add_argument(
        "--http",
        metavar="HOST:PORT",
        help=f"dashboard, metrics and health (default 127.0.0.1:{options.DASHBOARD_PORT})",
    )
    options.add_workers(parser)
    options.add_waits(parser)
    options.add_search_options(parser)


def _run(args: argparse.Namespace) -> None:
    """Check the options, and supervise the services."""
    import asyncio
    import logging

    from stream_rp_services.runtime.lifetime import sole_owner
    from stream_rp_services.runtime.listener import listen, url_of
    from stream_rp_services.runtime.supervisor import Child, ChildRefusedError

    _check(args)
    children = []
    if address.given_url(args) is None:
        port = address.free_port(args.broker_port)
        args.broker = f"mqtt://127.0.0.1:{port}"
        children.append(Child("broker", ["broker", f"--broker-port={port}"]))
    bus = address.BrokerAddress.from_args(args)
    # The URL may hold a password, which other users could read from a list of processes.
    environment = {address.URL_VARIABLE: address.given_url(args) or ""}
    with (
        listen(args.http, options.DASHBOARD_PORT) as http,
        sole_owner(options.out(args) / STATE, "run"),
    ):
        children += _services(args)
        display.log_as("run")
        logging.getLogger("stream_rp_services.bus").setLevel(logging.ERROR)
        print(f"Dashboard: {url_of(http)}\nCandidates: {bus}, topic stream-rp/events", flush=True)
        try:
            asyncio.run(
                _supervise(children, environment, http, bus if args.play or args.duration else None)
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
    from stream_rp_services.runtime.listener import listen
    from stream_rp_services.runtime.supervisor import Child

    parsers = {service.name: service.declare(Parser()) for service in services.ALL}
    workers = options.workers(args)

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


async def _supervise(
    children: "Sequence[Child]",
    environment: Mapping[str, str],
    http: socket.socket,
    watched: address.BrokerAddress | None,
) -> None:
    """Run until told to stop, or until the `watched` broker says that the data have ended."""
    import asyncio

    import aiohttp

    from stream_rp_services.bus.client import Bus
    from stream_rp_services.bus.messages import EventsStatus
    from stream_rp_services.runtime import listener
    from stream_rp_services.runtime.lifetime import cancel, stop_requested
    from stream_rp_services.runtime.metrics import Metrics
    from stream_rp_services.runtime.proxy import Proxy

    stop = stop_requested()
    async with (
        aiohttp.ClientSession() as session,
        listener.serving(Proxy(children, session).app, http),
    ):
        work = [child.keep_running(environment) for child in children]
        if watched is not None:
            bus = Bus(watched, "run", Metrics("run"))
            bus.subscribe(EventsStatus, lambda status: stop.set() if status.finished else None)
            work.append(bus.run())
        tasks: list[asyncio.Task[object]] = [asyncio.create_task(w) for w in (*work, stop.wait())]
        done, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
        await cancel(tasks)
        # The broker goes last, so that `events` can send its last candidates.
        for last in (False, True):
            await asyncio.gather(*(c.stop() for c in children if (c.name == "broker") == last))
        for task in done:
            task.result()


COMMAND = Command(
    name="run",
    summary="search live strain, as a daemon",
    description="Start and supervise all services. SIGTERM or Ctrl-C stops them cleanly.",
    add_options=_add_options,
    run=_run,
)

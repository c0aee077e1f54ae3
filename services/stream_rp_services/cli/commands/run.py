"""`stream-rp run`: all the services on one machine."""

import argparse
import logging
import shlex
import socket
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from stream_rp.api import inputs
from stream_rp.io.layout import STATE
from stream_rp.settings import AlertSettings, RetentionSettings, WaitSettings
from stream_rp_services.bus import address
from stream_rp_services.cli import config, display, folders, options, sources
from stream_rp_services.cli.commands import services
from stream_rp_services.cli.parser import Command, Condition, Parser
from stream_rp_services.cli.progress import progress

if TYPE_CHECKING:
    from stream_rp.bank.table import Bank
    from stream_rp_services.cli.played import Played
    from stream_rp_services.runtime.supervisor import Child

_log = logging.getLogger(__name__)


def _add_options(parser: Parser) -> None:
    sources.add_source_options(parser)
    options.add_broker_options(parser, default="an embedded one on loopback")
    options.add_broker_port(parser)
    parser.add_argument(
        "--http",
        metavar="HOST:PORT",
        help=f"dashboard, metrics and health (default 127.0.0.1:{options.DASHBOARD_PORT})",
    )
    options.add_dashboard_password(parser)
    options.add_retention(parser)
    options.add_workers(parser)
    options.add_waits(parser)
    options.add_search_options(parser)
    external = Condition(f"with --broker or ${address.URL_VARIABLE}", address.given_url)
    parser.no_effect(external, "--broker-port")


def _run(args: argparse.Namespace) -> None:
    """Check the options, and supervise the services."""
    import asyncio

    from stream_rp_services.bus.rivals import search_variables
    from stream_rp_services.dashboard.password import refuse_if_exposed
    from stream_rp_services.runtime.lifetime import sole_owner
    from stream_rp_services.runtime.listener import listen, url_of
    from stream_rp_services.runtime.supervisor import Child

    strain = sources.Sources(args)
    args.detectors = strain.detectors
    bank, played = _check(args, strain)
    refuse_if_exposed(
        args.http, address.dashboard_password(args), is_open=bool(args.open_dashboard)
    )
    with ExitStack() as stack:
        http = stack.enter_context(listen(args.http, options.DASHBOARD_PORT))
        args.out = out = stack.enter_context(folders.claim_for_run(args, bank, played))
        del bank  # This process lives as long as the search, and has no further use for it.
        children = []
        url = address.given_url(args)
        if url is None:
            # The port is never let go, since any other socket could then take it.
            port = stack.enter_context(address.listen_for_broker(args.broker_port))
            url = "mqtt://{}:{}".format(*port.getsockname())
            children.append(Child("broker", ["broker", f"--out={out}"], port, speaks_http=False))
        bus = address.BrokerAddress.from_args(args, default=url)
        if children and bus.username:
            _log.warning(
                "the broker's username has no effect: the embedded broker knows its "
                "clients by their system user"
            )
        stack.enter_context(sole_owner(out / STATE, "run"))
        # The URL may hold a password, which other users could read from a list of processes.
        environment = {address.URL_VARIABLE: url, **search_variables(out)}
        children += _services(args)
        display.log_as("run")
        display.release_warnings()
        # The services tell of their own connections.
        logging.getLogger("stream_rp_services.bus").setLevel(logging.ERROR)
        print(f"Dashboard: {url_of(http)}\nCandidates: {bus}, topic {bus.events_topic}", flush=True)
        cause = asyncio.run(_supervise(children, environment, http, bus, data_end=strain.finite))
    print(f"To see it again: stream-rp dashboard --out {shlex.quote(str(out))}")
    print(f"Results are in {out}. The search has ended, since {cause}.")


def _check(args: argparse.Namespace, strain: sources.Sources) -> "tuple[Bank, Played | None]":
    """Refuse bad input here, once, and not in each service. Return what a folder must suit."""
    from stream_rp.io.glitch_model_toml import load_glitch_model
    from stream_rp.io.population_toml import load_population
    from stream_rp.replay.strain import require_injectable
    from stream_rp_services.cli.played import Played
    from stream_rp_services.events.alerts import Alerts

    start = folders.starting_point(args)
    inputs.warn_of_psds(start, args.detectors)
    load_population(args.population)
    load_glitch_model(args.glitch_model)
    injections = inputs.injections(args)
    options.from_args(WaitSettings, args)
    options.from_args(RetentionSettings, args)
    options.search_settings(args)
    Alerts(options.from_args(AlertSettings, args), options.out(args))
    require_injectable(strain.archive, injections, progress)
    return start.bank, Played(strain.archive, injections) if strain.archive else None


def _services(args: argparse.Namespace) -> "list[Child]":
    """Return the services on the bus, each with those of the options that it has."""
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
    broker: address.BrokerAddress,
    *,
    data_end: bool,
) -> str:
    """Keep the children running until told to stop, or, with `data_end`, until all is searched.

    Return why it has ended.
    """
    import asyncio

    import aiohttp

    from stream_rp_services.bus.client import Bus
    from stream_rp_services.bus.messages import EventsStatus
    from stream_rp_services.runtime import listener
    from stream_rp_services.runtime.lifetime import cancel, stop_requested
    from stream_rp_services.runtime.memory import give_back_memory
    from stream_rp_services.runtime.metrics import Metrics
    from stream_rp_services.runtime.proxy import Proxy

    stop = stop_requested()
    first_position = None

    def follow(status: EventsStatus) -> None:
        """Learn from `events` when strain has been searched, and when all of it has."""
        nonlocal first_position
        # The first position may be that of an earlier run. Only a change shows work.
        if first_position is None:
            first_position = status.next
        elif status.next != first_position:
            for child in children:
                child.starting_up = False
        if data_end and status.finished:
            stop.because("all strain has been searched")

    bus = Bus(broker, "run", Metrics("run"), environment)
    bus.subscribe(EventsStatus, follow)
    async with (
        aiohttp.ClientSession() as session,
        listener.serving(Proxy(children, session).app, http),
    ):
        work = [child.keep_running(environment, session) for child in children]
        tasks = [
            asyncio.create_task(job) for job in (*work, bus.run(), give_back_memory(), stop.wait())
        ]
        done, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
        await cancel(tasks)
        # The broker goes last, so that `events` can send its last candidates.
        await asyncio.gather(*(child.stop() for child in children if child.name != "broker"))
        await asyncio.gather(*(child.stop() for child in children if child.name == "broker"))
        for task in done:
            task.result()
    return stop.cause


COMMAND = Command(
    name="run",
    summary="search live strain, as a daemon",
    description="Start and supervise all services. SIGTERM or Ctrl-C stops them cleanly.",
    add_options=_add_options,
    run=_run,
)

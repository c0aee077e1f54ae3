"""The single services of the daemon: ingest, worker, refactorizer, events, dashboard and broker."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.api import inputs
from stream_rp.core.parallel import thread_map
from stream_rp.errors import InputError
from stream_rp.io.layout import STATE
from stream_rp.io.toml import require_known
from stream_rp.settings import (
    DETECTORS,
    AlertSettings,
    RetentionSettings,
    SearchSettings,
    WaitSettings,
    require_range,
)
from stream_rp_services.bus import address
from stream_rp_services.cli import display, folders, options, sources
from stream_rp_services.cli.parser import Command, Parser, without
from stream_rp_services.cli.progress import progress
from stream_rp_services.runtime.disk import on_disk

if TYPE_CHECKING:
    from stream_rp.simulation.signals import Injection
    from stream_rp_services.bus.service import Service

_REFACTORIZER_NICENESS = 5
"""A choice: where cores are shared, the search comes first, and an update still gets done."""


def _add_service_options(parser: Parser) -> None:
    """Add the options that every service on the bus has."""
    options.add_broker_options(parser, default=address.DEFAULT_URL)
    parser.add_argument("--http", metavar="HOST:PORT", help="(default: loopback; the log gives it)")
    options.add_out(parser)


def _serve(
    args: argparse.Namespace,
    name: str,
    make: Callable[[Path, address.BrokerAddress], "Service"],
    *,
    keeps_state: bool = True,
    searches: bool = True,
    default_port: int = 0,
) -> None:
    """Make a service from its state folder and its broker, and run it until it is stopped.

    One that `searches` into its folder cannot share that with a replay.
    """
    import asyncio

    from stream_rp_services.runtime.lifetime import SUPERVISED, sole_owner
    from stream_rp_services.runtime.listener import listen

    broker = address.BrokerAddress.from_args(args)
    if os.environ.get(SUPERVISED):
        display.drop_warnings()  # `run` has checked the same options, and has warned.
    out = options.out(args)
    state = out / STATE
    folder = folders.claim_for_service(out) if keeps_state and searches else nullcontext()
    lock = sole_owner(state, name) if keeps_state else nullcontext()
    with on_disk(out), listen(args.http, default_port) as http, folder, lock:
        display.log_as(name)
        service = make(state, broker)
        display.release_warnings()
        asyncio.run(service.run(http))


def _add_ingest_options(parser: Parser) -> None:
    _add_service_options(parser)
    options.add_search_settings(parser, "--gate-threshold", "--min-range", "--max-range")
    parser.add_argument("--detector", metavar="H1", help="which, if the source has several")
    sources.add_source_options(parser)
    options.add_channel_options(parser)
    options.add_segment_options(parser)
    options.add_injections(parser)
    options.add_projection_options(parser)


def _run_ingest(args: argparse.Namespace) -> None:
    from stream_rp_services.ingest.service import IngestService
    from stream_rp_services.runtime.lifetime import SUPERVISED

    strain = sources.Sources(args)
    detectors = strain.detectors
    if args.detector is None and len(detectors) > 1:
        raise InputError(f"ingest needs --detector, one of {', '.join(detectors)}")
    detector = args.detector or detectors[0]
    require_known("detector in the source", [detector], detectors)
    search = options.search_settings(args)
    injector = None
    if injections := inputs.injections(args):
        from stream_rp.replay.strain import playing_injector, require_injectable

        if not os.environ.get(SUPERVISED):  # `run` has tried them.
            require_injectable(strain.archive, injections, progress)
        injector = playing_injector(detector, injections, strain.archive, search)
    with ExitStack() as stack, thread_map(1):
        source = strain.open(detector, stack)
        _serve(
            args, f"ingest-{detector}", partial(IngestService, detector, source, injector, search)
        )


def _add_worker_options(parser: Parser) -> None:
    _add_service_options(parser)
    options.add_search_settings(parser, "--snr-threshold", "--false-dismissal")
    parser.add_argument(
        "--shard", type=options.integer, metavar="K", help="this worker, from 0 (default 0)"
    )
    options.add_workers(parser)
    options.add_threads(parser)
    options.add_projection_options(parser)


def _run_worker(args: argparse.Namespace) -> None:
    from stream_rp_services.worker.service import WorkerService

    shard = args.shard or 0
    shards = options.workers(args)
    require_range("shard", shard, 0, shards - 1)
    search = options.search_settings(args)
    with thread_map(options.threads(args)) as mapper:
        make = partial(WorkerService, shard, shards, search, mapper=mapper)
        _serve(args, f"worker-{shard}", make, keeps_state=False)


def _add_refactorizer_options(parser: Parser) -> None:
    _add_service_options(parser)
    options.add_search_settings(parser, "--drift-threshold")
    options.add_bank_options(parser)


def _run_refactorizer(args: argparse.Namespace) -> None:
    from stream_rp_services.refactorizer.service import RefactorizerService
    from stream_rp_services.runtime.folder_bank import require_bank

    start = folders.starting_point(args)
    require_bank(options.out(args), start.bank)
    search = options.from_args(SearchSettings, args)
    os.nice(_REFACTORIZER_NICENESS)
    with thread_map(options.threads(args)) as mapper:
        _serve(args, "refactorizer", partial(RefactorizerService, start, search, mapper=mapper))


def _add_events_options(parser: Parser) -> None:
    _add_service_options(parser)
    applied = ["--snr-threshold", "--far-threshold", "--ranking-threshold"]
    # The other services act on these. Here they go into the summary and the background file.
    recorded = ["--false-dismissal", "--gate-threshold", "--drift-threshold"]
    recorded += ["--min-range", "--max-range"]
    options.add_search_settings(parser, *applied, *recorded)
    parser.add_argument(
        "--detectors", nargs="+", metavar="H1", help="wait for these from the start"
    )
    options.add_waits(parser)
    options.add_refactorize(parser)
    options.add_projection_options(parser)
    options.add_injections(parser)
    _add_simulated_signals(parser)
    options.add_population(parser)
    options.add_glitch_model(parser)
    options.add_retention(parser)
    options.add_alert_options(parser)


def _add_simulated_signals(parser: Parser) -> None:
    add = parser.add_argument
    add("--simulate", nargs="?", const=options.DESIGN_PSD, metavar="PSD", help="as for ingest")
    add("--start", type=options.gps_time, metavar="GPS", help="that of the simulation")
    add("--inject", action="append", metavar="KEY=VALUE,...", help="a signal that it holds")
    parser.no_effect(without("--simulate"), "--start", "--inject")


def _known_signals(args: argparse.Namespace) -> "Sequence[Injection]":
    """Return the rows of --injections, and after them the signals of --simulate --inject."""
    from stream_rp.simulation.scene import Scene
    from stream_rp.simulation.signals import Injection

    injections = inputs.injections(args)
    if not (args.simulate and args.inject):
        return injections
    start_gps = Scene.start_gps if args.start is None else int(args.start)
    signals = (sources.parse_event(Injection, "--inject", own, sys.maxsize) for own in args.inject)
    return [*injections, *(replace(own, time=start_gps + own.time) for own in signals)]


def _run_events(args: argparse.Namespace) -> None:
    from stream_rp.io.glitch_model_toml import load_glitch_model
    from stream_rp.io.population_toml import load_population
    from stream_rp_services.events.alerts import Alerts
    from stream_rp_services.events.service import EventsService

    detectors = list(dict.fromkeys(args.detectors or []))
    require_known("detector", detectors, DETECTORS)
    search = options.search_settings(args)
    waits = options.from_args(WaitSettings, args)
    out = options.out(args)
    injections = _known_signals(args)
    population = load_population(args.population)
    glitch_model = load_glitch_model(args.glitch_model)
    alerts = Alerts(options.from_args(AlertSettings, args), out)
    limits = options.from_args(RetentionSettings, args)

    def make(_state: Path, broker: address.BrokerAddress) -> "Service":
        return EventsService(
            detectors,
            search,
            waits,
            population=population,
            glitch_model=glitch_model,
            injections=injections,
            alerts=alerts,
            limits=limits,
            out=out,
            address=broker,
        )

    with thread_map(1):
        _serve(args, "events", make)


def _add_dashboard_options(parser: Parser) -> None:
    _add_service_options(parser)
    options.add_dashboard_password(parser)
    options.add_retention(parser)


def _run_dashboard(args: argparse.Namespace) -> None:
    from stream_rp_services.dashboard.password import refuse_if_exposed
    from stream_rp_services.dashboard.service import Dashboard

    password = address.dashboard_password(args)
    refuse_if_exposed(args.http, password, is_open=bool(args.open_dashboard))
    limits = options.from_args(RetentionSettings, args)

    def make(_state: Path, broker: address.BrokerAddress) -> "Service":
        return Dashboard(options.out(args), limits, password, broker)

    with thread_map(1):
        _serve(args, "dashboard", make, searches=False, default_port=options.DASHBOARD_PORT)


def _add_broker_options(parser: Parser) -> None:
    options.add_broker_port(parser)
    text = "keep durable sessions in this search's folder (default: only in memory)"
    parser.add_argument("--out", type=Path, metavar="DIR", help=text)


def _run_broker(args: argparse.Namespace) -> None:
    import asyncio

    from stream_rp_services.bus.embedded import serve
    from stream_rp_services.bus.sessions import Sessions
    from stream_rp_services.runtime.lifetime import sole_owner
    from stream_rp_services.runtime.listener import handed_down

    port = address.DEFAULT_PORT if args.broker_port is None else args.broker_port
    with ExitStack() as stack:
        listener = stack.enter_context(handed_down() or address.listen_for_broker(port))
        path = None
        if args.out:
            stack.enter_context(on_disk(args.out))
            stack.enter_context(sole_owner(args.out / STATE, "broker"))
            path = args.out / STATE / "broker.sqlite"
        display.log_as("broker")
        display.release_warnings()
        asyncio.run(serve(listener, Sessions(path)))


def _service(
    name: str,
    purpose: str,
    add_options: Callable[[Parser], None],
    run: Callable[[argparse.Namespace], None],
) -> Command:
    return Command(
        name=name,
        summary=f"one service of `run`: {purpose}",
        description=f"One service of `stream-rp run`: {purpose}.",
        add_options=add_options,
        run=run,
    )


INGEST = _service("ingest", "whiten one detector's strain", _add_ingest_options, _run_ingest)
WORKER = _service("worker", "search with one shard of the bank", _add_worker_options, _run_worker)
REFACTORIZER = _service(
    "refactorizer",
    "build the factors, and update them when the noise drifts",
    _add_refactorizer_options,
    _run_refactorizer,
)
EVENTS = _service(
    "events",
    "rank the triggers, publish the candidates and write the results",
    _add_events_options,
    _run_events,
)
DASHBOARD = _service(
    "dashboard", "show the search in a browser", _add_dashboard_options, _run_dashboard
)
BROKER = _service("broker", "an MQTT broker on loopback", _add_broker_options, _run_broker)
ALL = (INGEST, WORKER, REFACTORIZER, EVENTS, DASHBOARD, BROKER)

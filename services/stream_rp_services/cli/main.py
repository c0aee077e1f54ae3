"""The `stream-rp` command. Heavy imports wait inside each command, so that `--help` is quick."""

import argparse
import logging
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from stream_rp import InputError, __version__
from stream_rp_services.cli import config
from stream_rp_services.cli.commands import (
    bank_check,
    bank_place,
    broker,
    dashboard,
    demo,
    events,
    factorize,
    ingest,
    refactorizer,
    replay,
    reproduce,
    run,
    simulate,
    worker,
)

_SERVICES = (ingest, worker, refactorizer, events, dashboard, broker)
_COMMANDS = (demo, replay, run, factorize, simulate, reproduce, *_SERVICES)


def build_parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the main parser, and each command's own by its name."""
    main_parser = argparse.ArgumentParser(
        prog="stream-rp",
        description="A low-latency search for gravitational waves from compact binaries.",
    )
    main_parser.add_argument("--version", action="version", version=f"stream-rp {__version__}")
    subparsers = main_parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {module: module.add_parser(subparsers) for module in _COMMANDS}
    bank = subparsers.add_parser("bank", help="place or check a template bank")
    actions = bank.add_subparsers(title="actions", metavar="ACTION", required=True)
    parsers |= {module: module.add_parser(actions) for module in (bank_place, bank_check)}
    commands = {}
    for module, parser in parsers.items():
        name = parser.prog.split()[-1]
        parser.add_argument(
            "--config", type=Path, metavar="FILE", help="a TOML file of options; flags win over it"
        )
        parser.set_defaults(run=module.run, command=name)
        commands[name] = parser
    return main_parser, commands


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser, commands = build_parsers()
    args = parser.parse_args(argv)
    logging.basicConfig(format="stream-rp: %(message)s")
    for package in ("stream_rp", "stream_rp_services"):
        logging.getLogger(package).setLevel(logging.INFO)
    # Unwinding on SIGTERM removes half-written files.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if args.config is not None:
            config.fill_in(args, commands)
        args.run(args)
    except InputError as error:
        print(f"stream-rp: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("stream-rp: interrupted; earlier results are as they were", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0

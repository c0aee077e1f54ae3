"""The `stream-rp` command. Heavy imports wait inside each command, so that `--help` is quick."""

import logging
import signal
import sys
from collections.abc import Sequence

from stream_rp import InputError, __version__
from stream_rp_services.cli import config
from stream_rp_services.cli.commands import (
    bank,
    demo,
    factorize,
    replay,
    reproduce,
    run,
    services,
    simulate,
)
from stream_rp_services.cli.parser import Parser

_COMMANDS = (
    demo.COMMAND,
    replay.COMMAND,
    run.COMMAND,
    factorize.COMMAND,
    simulate.COMMAND,
    reproduce.COMMAND,
    *services.ALL,
)


def build_parsers() -> tuple[Parser, dict[str, Parser]]:
    """Return the main parser, and each command's own by its name."""
    main_parser = Parser(
        prog="stream-rp",
        description="A low-latency search for gravitational waves from compact binaries.",
    )
    main_parser.add_argument("--version", action="version", version=f"stream-rp {__version__}")
    commands = main_parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {}
    for command in _COMMANDS:
        parser = commands.add_parser(command.name, help=command.summary)
        parsers[command.name] = command.declare(parser)
    bank_parser = commands.add_parser("bank", help="place or check a template bank")
    actions = bank_parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    for command in (bank.PLACE, bank.CHECK):
        parser = actions.add_parser(command.name, help=command.summary)
        parsers[command.name] = command.declare(parser)
    return main_parser, parsers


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

"""The `stream-rp` command. Heavy imports wait inside each command, so that `--help` is quick."""

import argparse
import errno
import signal
import sys
from collections.abc import Sequence

from stream_rp import InputError, __version__
from stream_rp.errors import ChunkError
from stream_rp_services.cli import config, display
from stream_rp_services.cli.commands import (
    bank,
    catalog,
    demo,
    factorize,
    fit_glitches,
    infer,
    inject,
    replay,
    reproduce,
    retract,
    run,
    services,
    simulate,
)
from stream_rp_services.cli.parser import Parser
from stream_rp_services.cli.streams import outlasting_readers
from stream_rp_services.runtime.disk import DiskError

_COMMANDS = (
    demo.COMMAND,
    replay.COMMAND,
    catalog.COMMAND,
    inject.COMMAND,
    fit_glitches.COMMAND,
    infer.COMMAND,
    run.COMMAND,
    retract.COMMAND,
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


@outlasting_readers()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    display.start_log()
    # Unwinding on SIGTERM removes half-written files.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        args = parse(argv)
        args.run(args)
    except DiskError as error:
        return _refuse(str(error), status=1)
    except ChunkError as error:
        display.release_warnings()
        return _refuse(str(error), status=3)
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:
        # Any look at a path, even `Path.exists`, raises this one.
        if error.errno != errno.ENAMETOOLONG:
            raise
        return _refuse(f"{error.filename}: the name is too long for a file")
    except KeyboardInterrupt:
        display.release_warnings()
        print("stream-rp: interrupted; earlier results are as they were", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        display.release_warnings()
        signal.signal(signal.SIGTERM, previous)
    return 0


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options of a command line and its configuration file. Warn of unused ones."""
    parser, commands = build_parsers()
    args = parser.parse_args(argv)
    shared = set() if args.config is None else config.fill_in(args, commands)
    commands[args.command].warn_of_unused(args, excused=shared)
    return args


def _refuse(cause: str, status: int = 2) -> int:
    """Give the cause as the one line on standard error, and return the exit status."""
    from stream_rp_services.runtime.lifetime import tell_supervisor

    display.drop_warnings()
    line = " ".join(cause.split())
    if not tell_supervisor(line):
        print(f"stream-rp: error: {line}", file=sys.stderr)
    return status

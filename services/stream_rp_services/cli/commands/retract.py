"""`stream-rp retract`: take back a candidate's notices."""

import argparse
import time
from pathlib import Path

from stream_rp.errors import InputError
from stream_rp_services.bus import address
from stream_rp_services.cli import options
from stream_rp_services.cli.parser import Command, Parser


def _add_options(parser: Parser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, metavar="CANDIDATE_FOLDER", help="OUT/candidates/ID"
    )
    options.add_broker_options(parser, f"mqtt://127.0.0.1:{address.DEFAULT_PORT}")


def _run(args: argparse.Namespace) -> None:
    import asyncio

    from stream_rp.io.atomic import atomic_path
    from stream_rp.io.layout import ALERT, is_daemon_folder
    from stream_rp.io.notices import retraction
    from stream_rp_services.bus.once import publish_once

    given = options.required(args, "folder", "a candidate's folder, OUT/candidates/ID")
    folder = Path(given).resolve()
    if not (folder / ALERT).is_file():
        raise InputError(f"{given} has no {ALERT}, so there is no notice to retract")
    broker = address.BrokerAddress.from_args(args)
    content = retraction(folder.name, time.time())
    # The file comes first, so that the daemon sends nothing after the retraction.
    with atomic_path(folder / ALERT) as path:
        path.write_bytes(content)
    print(f"{folder / ALERT} is now a retraction.")
    if args.broker or is_daemon_folder(folder.parent.parent):
        asyncio.run(publish_once(broker, broker.notices_topic, content))
        print(f"{broker} has taken it, on {broker.notices_topic}.")
    else:
        print("It is not sent, since a replay sends no notices. --broker sends it.")


COMMAND = Command(
    name="retract",
    summary="take back a candidate's notices",
    description="Put a retraction in place of a candidate's alert.json, and send it on the bus. "
    "The daemon sends no further notice of that candidate.",
    add_options=_add_options,
    run=_run,
)

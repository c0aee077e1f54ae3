"""What the daemon and its services require of their output folder before they start."""

import argparse
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.api import inputs
from stream_rp.errors import InputError
from stream_rp.io.claims import claim, locked
from stream_rp_services.cli import options

if TYPE_CHECKING:
    from stream_rp.bank.table import Bank
    from stream_rp.stages.refactorizer import InitialFactors
    from stream_rp_services.cli.played import Played


def starting_point(args: argparse.Namespace) -> "InitialFactors":
    """Return what the options ask for. A folder keeps the package's bank that it was made with."""
    from stream_rp.io.banks import is_built_in
    from stream_rp_services.runtime.folder_bank import as_in_folder

    start = inputs.starting_point(args)
    if start.ready is None and (args.bank is None or is_built_in(args.bank)):
        return replace(start, bank=as_in_folder(options.out(args), start.bank))
    return start


@contextmanager
def claim_for_run(
    args: argparse.Namespace, bank: "Bank", played: "Played | None"
) -> Iterator[Path]:
    """Lock a folder that is new, or holds a search with this bank that the daemon can go on with.

    With --overwrite, any other search there is deleted. The daemon's own goes on even so, since
    the same command line restarts it.
    """
    from stream_rp.results.folder import remove_chunks, remove_results, replay_results, result_files
    from stream_rp_services.runtime.folder_bank import other_bank

    def other_search(folder: Path) -> str | None:
        return replay_results(folder) or (played.passed_by(folder) if played else None)

    def earlier(folder: Path) -> str | None:
        results = other_search(folder)
        # No numbered folder stands in here, since the daemon would lose its history unawares.
        if not results and (refusal := other_bank(folder, bank)):
            raise InputError(f"{refusal}. --overwrite deletes it")
        return results

    out = options.out(args)
    if args.overwrite and (other_search(out) or other_bank(out, bank)):
        with locked(out):
            remove_chunks(out)
            remove_results(out, result_files(out))
    is_default = args.out is None and not args.overwrite
    with claim(out, earlier, is_default=is_default, shared=True) as folder:
        if played:
            played.begin_in(folder)
        yield folder


def claim_for_service(out: Path) -> AbstractContextManager[Path]:
    """Keep replays out of the folder of one service, and that service out of a replay's."""
    from stream_rp.results.folder import replay_results

    return claim(out, replay_results, shared=True, remedy="Give another --out")

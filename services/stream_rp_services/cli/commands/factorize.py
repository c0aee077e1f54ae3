"""`stream-rp factorize`: build a factor file."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.api import inputs
from stream_rp.settings import FactorSettings
from stream_rp_services.cli import cluster, options
from stream_rp_services.cli.parser import Command, Parser
from stream_rp_services.cli.progress import progress
from stream_rp_services.cli.replacing import require_no_input

if TYPE_CHECKING:
    from stream_rp.factors.model import Group


def _add_options(parser: Parser) -> None:
    parser.add_argument(
        "bank",
        nargs="?",
        type=Path,
        metavar="BANK",
        help="PyCBC HDF or LIGO_LW (default: built in)",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="the factor file to write")
    options.add_one_psd(parser)
    options.add_factor_options(parser)
    options.add_search_settings(parser)
    cluster.add_cluster_options(parser)


def _run(args: argparse.Namespace) -> None:
    """Factorize, write the file, and print what it holds."""
    from stream_rp.io.atomic import atomic_path
    from stream_rp.io.factors_hdf import write_factors
    from stream_rp.io.psds import load_psd
    from stream_rp.stages.prepared_bank import PreparedBank
    from stream_rp.stages.refactorizer import InitialFactors

    began = time.perf_counter()
    out = options.required(args, "out", "--out FILE")
    settings = options.from_args(FactorSettings, args)
    psd_name = options.one_psd(args) or options.required(args, "psd", "--psd NAME_OR_FILE")
    require_no_input(out, args.bank, psd_name)
    psd = load_psd(psd_name, settings.f_lower_hz)
    bank = inputs.bank(args)
    as_given = args.post_merger_s is not None
    settings = InitialFactors.suited(bank, settings, {}, as_given=as_given).settings
    with atomic_path(out) as path, cluster.chosen_map(args) as mapper:
        factors = PreparedBank(bank, settings, mapper, progress).factorize(psd)
        write_factors(path, factors)
    groups = factors.groups
    surrogates = sum(group.rank for group in groups)
    bytes_each = sum(group.nbytes for group in groups) / len(bank)
    rank_loss = max(group.snr_loss.max() for group in groups)
    look_ahead_loss = max(group.look_ahead_loss.max() for group in groups)
    print(
        f"{len(bank)} templates in {len(groups)} groups became {surrogates} surrogates, "
        f"{bytes_each:.0f} bytes a template, in {time.perf_counter() - began:.1f} s.\n"
        f"The worst template loses {rank_loss:.2%} of its SNR to rank and projection, and "
        f"{look_ahead_loss:.2%} by ending {settings.post_merger_s:g} s after merger "
        "(--post-merger).\n"
        f"{_harmonics(groups)}Wrote {out}"
    )


def _harmonics(groups: "Sequence[Group]") -> str:
    """Return a line on the further harmonics, if there are any."""
    harmonics = [own for group in groups for own in group.harmonics]
    if not harmonics:
        return ""
    templates = sum(len(group.orthonormalizers) for group in groups)
    return (
        f"{templates} templates have further harmonics, in {sum(own.rank for own in harmonics)} "
        f"more surrogates. The worst loses {max(own.snr_loss.max() for own in harmonics):.2%}.\n"
    )


COMMAND = Command(
    name="factorize",
    summary="factorize a bank for one noise curve",
    description="Factorize a bank ahead of time, for `replay --factors`.",
    add_options=_add_options,
    run=_run,
)

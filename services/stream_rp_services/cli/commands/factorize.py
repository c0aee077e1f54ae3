"""`stream-rp factorize`: build a factor file."""

import argparse
import time
from pathlib import Path

from stream_rp.settings import FactorSettings
from stream_rp_services.cli import cluster, display, inputs, options
from stream_rp_services.cli.parser import Command, Parser


def _add_options(parser: Parser) -> None:
    parser.add_argument(
        "bank",
        nargs="?",
        type=Path,
        metavar="BANK",
        help="PyCBC HDF or LIGO_LW (default: built in)",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="the factor file to write")
    options.add_factor_options(parser)
    options.add_search_settings(parser)
    cluster.add_cluster_options(parser)


def _run(args: argparse.Namespace) -> None:
    """Factorize, write the file, and print what it holds."""
    from stream_rp.factors.build import factorize
    from stream_rp.io.atomic import atomic_path
    from stream_rp.io.factors_hdf import write_factors
    from stream_rp.io.psds import load_psd

    began = time.perf_counter()
    out = options.required(args, "out", "--out FILE")
    settings = options.from_args(FactorSettings, args)
    psd = load_psd(options.required(args, "psd", "--psd NAME_OR_FILE"), settings.f_lower_hz)
    bank = inputs.bank(args)
    with atomic_path(out) as path, cluster.chosen_map(args) as mapper:
        (factors,) = factorize(bank, [psd], settings, mapper=mapper, progress=display.progress)
        write_factors(path, factors)
    groups = factors.groups
    print(
        f"{len(bank)} templates in {len(groups)} groups became {sum(g.rank for g in groups)} "
        f"surrogates, {sum(g.nbytes for g in groups) / len(bank):.0f} bytes a template, in "
        f"{time.perf_counter() - began:.1f} s.\n"
        f"The worst template loses {max(g.snr_loss.max() for g in groups):.2%} of its SNR to rank "
        f"and projection, and {max(g.look_ahead_loss.max() for g in groups):.2%} to the "
        f"{settings.post_merger_s:g} s limit after merger.\nWrote {out}"
    )


COMMAND = Command(
    name="factorize",
    summary="factorize a bank for one noise curve",
    description="Factorize a bank ahead of time, for `replay --factors`.",
    add_options=_add_options,
    run=_run,
)

"""`stream-rp bank check`: measure a bank's fitting factors."""

import argparse
from dataclasses import replace
from pathlib import Path

from stream_rp.settings import CheckSettings, FactorSettings
from stream_rp_services.cli import display, inputs, options
from stream_rp_services.cli.commands.bank_place import REGION_OPTIONS

_CHECK_OPTIONS = (
    ("--sources", "sources", int, "N", "random binaries to try"),
    ("--neighbours", "neighbours", int, "N", "templates tried, nearest in chirp mass"),
    ("--sketch", "sketch", int, "K", "dimensions of the matches that shortlist them; 0 for none"),
    ("--shortlist", "shortlist", int, "N", "templates that then get an exact match"),
    ("--seed", "seed", int, "N", "seed of the draws"),
)


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser("check", help="measure a bank's fitting factors")
    parser.description = "Match random binaries against a bank. Each figure is a lower bound."
    parser.add_argument("bank", nargs="?", type=Path, metavar="BANK", help="(default: built in)")
    options.add_model_options(parser)
    for flag, dest, kind, metavar, text in REGION_OPTIONS:
        text = f"{text} (default: the bank's)"
        parser.add_argument(flag, dest=dest, type=kind, metavar=metavar, help=text)
    options.add_options(parser, CheckSettings, *_CHECK_OPTIONS)
    return parser


def run(args: argparse.Namespace) -> None:
    """Print the distribution of fitting factors, and the worst binaries."""
    import numpy as np

    from stream_rp.bank.checking import draw_sources, fitting_factors, region_of
    from stream_rp.io.psds import load_psd

    f_lower_hz = options.from_args(FactorSettings, args).f_lower_hz
    settings = options.from_args(CheckSettings, args)
    psd = load_psd(args.psd or options.DESIGN_PSD, f_lower_hz)
    bank = inputs.bank(args).starting_from(f_lower_hz)
    given = {dest: getattr(args, dest) for _, dest, *_ in REGION_OPTIONS}
    region = replace(region_of(bank), **{k: v for k, v in given.items() if v is not None})
    sources = draw_sources(bank, region, settings)
    found = display.progress(
        fitting_factors(bank, sources, psd, settings), len(sources), "matching"
    )
    matches, rows = np.array(list(found)).T
    print(
        f"{len(sources)} binaries of {region.min_mass:.3g} to {region.max_mass:.3g} solar masses "
        f"against {len(bank)} templates:\n  lowest {matches.min():.4f}, 1st percentile "
        f"{np.quantile(matches, 0.01):.4f}, mean {matches.mean():.4f}, "
        f"at least 0.97: {np.mean(matches >= 0.97):.1%}\n\nThe worst:"
    )
    names = ("mass1", "mass2", "spin1z", "spin2z")
    worst = (
        [
            f"{matches[n]:.4f}",
            *(f"{getattr(sources, name)[n]:.3f}" for name in names),
            f"{rows[n]:.0f}",
        ]
        for n in np.argsort(matches)[:5]
    )
    print(display.table(["fitting factor", *names, "best template"], worst))

"""`stream-rp bank place`: place a template bank."""

import argparse
from dataclasses import asdict
from pathlib import Path

from stream_rp.settings import FactorSettings, PlacementSettings, Region
from stream_rp_services.cli import display, options

REGION_OPTIONS = (
    ("--min-mass", "min_mass", float, "MSUN", "lowest component mass, in the detector frame"),
    ("--max-mass", "max_mass", float, "MSUN", "highest component mass"),
    ("--max-mass-ratio", "max_mass_ratio", float, "Q", "highest mass ratio"),
    ("--max-spin", "max_spin", float, "CHI", "largest aligned spin of a black hole"),
    ("--max-neutron-star-spin", "max_neutron_star_spin", float, "CHI", "the same below 3 Msun"),
)
_PLACEMENT_OPTIONS = (
    ("--minimal-match", "minimal_match", float, "X", "a draw that matches less becomes a template"),
    ("--uncovered", "uncovered", float, "X", "stop when under this share of draws are new"),
    ("--seed", "seed", int, "N", "seed of the draws"),
)


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser("place", help="place a stochastic bank")
    parser.description = "Place a stochastic aligned-spin bank, in PyCBC's HDF format."
    parser.add_argument("--out", type=Path, metavar="FILE", help="the bank file to write")
    options.add_model_options(parser)
    options.add_options(parser, Region, *REGION_OPTIONS)
    options.add_options(parser, PlacementSettings, *_PLACEMENT_OPTIONS)
    return parser


def run(args: argparse.Namespace) -> None:
    """Place the bank and write it."""
    from stream_rp.bank.placement import place_bank
    from stream_rp.core.parallel import thread_map
    from stream_rp.io.atomic import atomic_path
    from stream_rp.io.banks import write_bank
    from stream_rp.io.psds import load_psd
    from stream_rp.noise.whitening import Whitening

    out = options.required(args, "out", "--out FILE")
    region, placement = options.from_args(Region, args), options.from_args(PlacementSettings, args)
    f_lower_hz = options.from_args(FactorSettings, args).f_lower_hz
    psd_name = args.psd or options.DESIGN_PSD
    whitening = Whitening.design(load_psd(psd_name, f_lower_hz), f_lower_hz)
    with atomic_path(out) as path, thread_map(1):
        bank = place_bank(region, whitening, placement, display.progress)
        write_bank(path, bank, {**asdict(region), **asdict(placement), "psd": Path(psd_name).name})
    print(f"Wrote {len(bank)} templates to {out}")

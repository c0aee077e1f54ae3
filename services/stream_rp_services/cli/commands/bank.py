"""`stream-rp bank place` and `stream-rp bank check`: make a template bank, and measure one."""

import argparse
import logging
from dataclasses import asdict, replace
from pathlib import Path

from stream_rp.api import inputs
from stream_rp.core.parallel import thread_map
from stream_rp.core.progress import Work
from stream_rp.errors import InputError
from stream_rp.settings import (
    NEUTRON_STAR_BELOW_MSUN,
    CheckSettings,
    FactorSettings,
    PlacementSettings,
    Region,
)
from stream_rp_services.cli import display, options
from stream_rp_services.cli.options import Setting, integer
from stream_rp_services.cli.parser import Command, Condition, Parser
from stream_rp_services.cli.progress import progress
from stream_rp_services.cli.replacing import require_no_input

_log = logging.getLogger(__name__)
_REGION = (
    Setting("--min-mass", "min_mass", "MSUN", "lowest component mass, in the detector frame"),
    Setting("--max-mass", "max_mass", "MSUN", "highest component mass"),
    Setting("--max-mass-ratio", "max_mass_ratio", "Q", "highest mass ratio"),
    Setting("--max-spin", "max_spin", "CHI", "largest aligned spin of a black hole"),
    Setting("--max-neutron-star-spin", "max_neutron_star_spin", "CHI", "the same below 3 Msun"),
)
_PARTNER = (
    Setting("--max-partner-mass", "max_partner_mass", "MSUN", "of a neutron star's black hole"),
    Setting("--max-partner-spin", "max_partner_spin", "CHI", "that black hole's largest spin"),
)
_PLACEMENT = (
    Setting("--minimal-match", "minimal_match", "X", "a draw that matches less becomes a template"),
    Setting("--uncovered", "uncovered", "X", "stop when under this share of draws are new"),
    Setting("--seed", "seed", "N", "seed of the draws", integer),
)
_CHECK = (
    Setting("--sources", "sources", "N", "random binaries to try", integer),
    Setting("--neighbours", "neighbours", "N", "templates tried, nearest in chirp mass", integer),
    Setting(
        "--sketch",
        "sketch",
        "K",
        "dimensions of the matches that shortlist them; 0 for none",
        integer,
    ),
    Setting("--shortlist", "shortlist", "N", "templates that then get an exact match", integer),
    Setting("--seed", "seed", "N", "seed of the draws", integer),
)
_USUAL_MINIMAL_MATCH = 0.97
"""The field's convention. It loses at most 1 - 0.97**3, or 9%, of the sensitive volume."""
_WORST_SHOWN = 5


def _add_match_options(parser: Parser) -> None:
    """Add the options by which two waveforms are matched."""
    options.add_one_psd(parser, default=options.DESIGN_PSD)
    options.add_approximant(parser)
    f_lower = Setting("--f-lower", "f_lower_hz", "HZ", "where matches start")
    options.add_settings(parser, FactorSettings, [f_lower])


def _warn_of_unused_spins(args: argparse.Namespace, region: Region) -> None:
    """Warn of a limit on the spin of a kind of body that the region does not have."""
    boundary = NEUTRON_STAR_BELOW_MSUN
    for setting in (_REGION[-1], *_PARTNER):
        if getattr(args, setting.field) is not None and region.min_mass >= boundary:
            _log.warning("%s has no effect with no mass below %g", setting.flag, boundary)
    if args.max_spin is not None and max(region.max_mass, region.max_partner_mass or 0) < boundary:
        _log.warning("--max-spin has no effect with all masses below %g", boundary)


def _add_place_options(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="FILE", help="the bank file to write")
    _add_match_options(parser)
    options.add_settings(parser, Region, _REGION)
    for setting in _PARTNER:
        setting.add_to(parser, default="as for any black hole")
    options.add_settings(parser, PlacementSettings, _PLACEMENT)
    parser.add_argument("--extend", type=Path, metavar="BANK", help="keep this bank's rows first")
    options.add_threads(parser)


def _place(args: argparse.Namespace) -> None:
    """Place the bank and write it."""
    from stream_rp.bank.placement import place_bank
    from stream_rp.io.atomic import atomic_path
    from stream_rp.io.banks import load_bank, write_bank
    from stream_rp.io.psds import load_psd
    from stream_rp.noise.whitening import Whitening

    out = options.required(args, "out", "--out FILE")
    region = options.from_args(Region, args)
    _warn_of_unused_spins(args, region)
    specs = args.approximant or []
    placement = options.from_args(PlacementSettings, args, approximant=specs)
    f_lower_hz = options.from_args(FactorSettings, args).f_lower_hz
    psd_name = options.one_psd(args) or options.DESIGN_PSD
    require_no_input(out, psd_name)
    whitening = Whitening.design(load_psd(psd_name, f_lower_hz), f_lower_hz)
    provenance = {**asdict(region), **asdict(placement), "psd": Path(psd_name).name}
    provenance["approximant"] = " ".join(specs)
    provenance = {name: value for name, value in provenance.items() if value is not None}
    start = None if args.extend is None else load_bank(args.extend)
    with atomic_path(out) as path, thread_map(options.threads(args)) as mapper:
        bank = place_bank(
            region, whitening, placement, start=start, mapper=mapper, progress=progress
        )
        write_bank(path, bank, provenance)
    print(f"Wrote {len(bank)} templates to {out}")


def _add_check_options(parser: Parser) -> None:
    parser.add_argument("bank", nargs="?", type=Path, metavar="BANK", help="(default: built in)")
    _add_match_options(parser)
    for setting in (*_REGION, *_PARTNER):
        setting.add_to(parser, default="the bank's")
    options.add_settings(parser, CheckSettings, _CHECK)
    parser.no_effect(Condition("with --sketch 0", lambda args: args.sketch == 0), "--shortlist")


def _region_to_check(covered: Region, args: argparse.Namespace) -> Region:
    """Return the bank's own region, with those limits that options set."""
    try:
        return replace(covered, **options.given_fields(Region, args))
    except InputError as error:
        raise InputError(
            f"{error}; unless given, --min-mass and --max-mass are the bank's "
            f"{covered.min_mass:.3g} and {covered.max_mass:.3g}"
        ) from error


def _check(args: argparse.Namespace) -> None:
    """Print the distribution of fitting factors, and the worst binaries."""
    import numpy as np

    from stream_rp.bank.checking import draw_sources, fitting_factors
    from stream_rp.bank.region import region_of
    from stream_rp.io.psds import load_psd

    f_lower_hz = options.from_args(FactorSettings, args).f_lower_hz
    settings = options.from_args(CheckSettings, args)
    psd = load_psd(options.one_psd(args) or options.DESIGN_PSD, f_lower_hz)
    bank = inputs.bank(args).starting_from(f_lower_hz)
    region = _region_to_check(region_of(bank), args)
    _warn_of_unused_spins(args, region)
    sources = draw_sources(bank, region, settings)
    fits = fitting_factors(bank, sources, psd, settings)
    found = list(progress(fits, Work("matching", len(sources), "binaries")))
    matches, best_templates = np.array(found).T

    print(
        f"{len(sources)} binaries of {region.min_mass:.3g} to {region.max_mass:.3g} solar masses "
        f"against {len(bank)} templates:\n"
        f"  lowest {matches.min():.4f}, 1st percentile {np.quantile(matches, 0.01):.4f}, "
        f"mean {matches.mean():.4f}, "
        f"at least {_USUAL_MINIMAL_MATCH}: {np.mean(matches >= _USUAL_MINIMAL_MATCH):.1%}\n"
    )
    names = ("mass1", "mass2", "spin1z", "spin2z")
    rows = []
    for index in np.argsort(matches)[:_WORST_SHOWN]:
        parameters = [f"{getattr(sources, name)[index]:.3f}" for name in names]
        rows.append([f"{matches[index]:.4f}", *parameters, f"{best_templates[index]:.0f}"])
    print("The worst:")
    print(display.table(["fitting factor", *names, "best template"], rows))


PLACE = Command(
    name="place",
    summary="place a template bank",
    description="Place an aligned-spin bank, in PyCBC's HDF format.",
    add_options=_add_place_options,
    run=_place,
)
CHECK = Command(
    name="check",
    summary="measure a bank's fitting factors",
    description="Match random binaries against a bank. Each figure is a lower bound.",
    add_options=_add_check_options,
    run=_check,
)

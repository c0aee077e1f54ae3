"""Options that several commands share, and what they stand for."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from stream_rp.errors import InputError
from stream_rp.parallel import available_cores
from stream_rp.settings import FactorSettings, SearchSettings, hop_for_stride, require_range

if TYPE_CHECKING:
    from stream_rp.bank.table import Bank
    from stream_rp.factors.model import Factors
    from stream_rp.replay import Recipe

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
T = TypeVar("T")

DESIGN_PSD = "aLIGOZeroDetHighPower"
PSD_HELP = "a PyCBC noise model, or a text file of frequency and PSD or ASD"
_FACTOR_OPTIONS = (
    ("--f-lower", "f_lower_hz", float, "HZ", "no template starts below this"),
    ("--tolerance", "tolerance", float, "X", "SNR that a template may lose to the factorization"),
    ("--post-merger", "post_merger_s", float, "SECONDS", "whitened template kept after merger"),
    ("--group-size", "group_size", int, "N", "most templates that are factorized together"),
    ("--seed", "seed", int, "N", "seed of the random sketches"),
)
_SEARCH_OPTIONS = (
    ("--snr-threshold", "snr_threshold", float, "X", "lowest SNR of a trigger"),
    ("--ranking-threshold", "ranking_threshold", float, "X", "lowest ranking that is published"),
    ("--gate-threshold", "gate_threshold", float, "SIGMA", "whitened amplitude that is gated"),
    ("--drift-threshold", "drift_threshold", float, "X", "expected SNR loss that starts an update"),
)
_STRIDE = (
    "--stride",
    "stride_s",
    float,
    "SECONDS",
    "data per step, a power of two from 1/16 to 16",
)


def add_options(parser: argparse.ArgumentParser, owner: type, *rows: tuple[Any, ...]) -> None:
    """Add a flag for each row, with the default that the dataclass `owner` has for it."""
    for flag, dest, kind, metavar, text in rows:
        text = f"{text} (default {getattr(owner, dest):g})"
        parser.add_argument(flag, dest=dest, type=kind, metavar=metavar, help=text)


def add_factor_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that decide the factors."""
    parser.add_argument("--psd", metavar="NAME_OR_FILE", help=PSD_HELP)
    parser.add_argument("--approximant", metavar="NAME", help="waveform model for every template")
    add_options(parser, SearchSettings, _STRIDE)
    add_options(parser, FactorSettings, *_FACTOR_OPTIONS)
    parser.add_argument("--threads", type=int, metavar="N", help="threads (default: all cores)")


def add_search_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a search."""
    parser.add_argument(
        "--bank", type=Path, help="PyCBC HDF or LIGO_LW bank (default: black holes of 5-150 Msun)"
    )
    parser.add_argument("--factors", type=Path, metavar="FILE", help="start from this factor file")
    parser.add_argument(
        "--channel", action="append", metavar="H1:NAME", help="strain channel, if it is not plain"
    )
    add_factor_options(parser)
    add_options(parser, SearchSettings, *_SEARCH_OPTIONS)
    parser.add_argument(
        "--refactorize",
        action=argparse.BooleanOptionalAction,
        help="follow the PSD's drift (the default), or freeze the whitening filter and the factors",
    )


def gps_time(text: str) -> float:
    """Parse a GPS time."""
    if not math.isfinite(seconds := float(text)):
        raise ValueError("a GPS time must be finite")
    return seconds


def from_args(kind: type[T], args: argparse.Namespace, **given: Any) -> T:
    """Make a dataclass from the options that were set, and its own defaults."""
    values = {field.name: getattr(args, field.name, None) for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in values.items() if value is not None} | given)


def required(args: argparse.Namespace, dest: str, shown: str) -> Any:
    """Return an option that a flag or the configuration file must have set."""
    if not (value := getattr(args, dest)):
        raise InputError(f"{args.command} needs {shown}")
    return value


def threads(args: argparse.Namespace) -> int:
    """Return the number of threads to use."""
    count: int = available_cores() if args.threads is None else args.threads
    require_range("threads", count, 1, 1024)
    return count


def factor_settings(args: argparse.Namespace) -> FactorSettings:
    """Return the settings for a new factorization."""
    hop_s = hop_for_stride(from_args(SearchSettings, args).stride_s)
    return from_args(FactorSettings, args, hop_s=hop_s)


def bank(args: argparse.Namespace) -> "Bank":
    """Return the bank, with waveform models that are known to work."""
    from stream_rp.bank.waveforms import require_approximants
    from stream_rp.io.banks import load_bank
    from stream_rp.io.reading import reading

    templates = load_bank(args.bank)
    if args.approximant:
        templates = templates.with_approximant(args.approximant)
    with reading("--approximant" if args.approximant else args.bank):
        require_approximants(templates)
    return templates


def starting_point(args: argparse.Namespace) -> "Recipe | Factors":
    """Return the factors to start from, or what to build them from."""
    from stream_rp.factors.file import read_factors
    from stream_rp.io.psd_text import load_psd
    from stream_rp.replay import Recipe

    if args.factors is None:
        settings = factor_settings(args)
        psd = load_psd(args.psd, settings.f_lower_hz) if args.psd else None
        return Recipe(bank(args), settings, psd)
    for name in ("bank", "psd", "approximant"):
        if getattr(args, name) is not None:
            raise InputError(
                f"{args.factors}: a factor file fixes --{name}, so give only one of them"
            )
    factors = read_factors(args.factors)
    for flag, dest, *_ in _FACTOR_OPTIONS:
        if getattr(args, dest) not in (None, built := getattr(factors.settings, dest)):
            raise InputError(
                f"{args.factors}: it was built with {flag} {built:g}, not the one given"
            )
    hop_s = factors.settings.hop_s
    if args.stride_s is None:
        args.stride_s = float(hop_s)
    if hop_for_stride(args.stride_s) > hop_s:
        raise InputError(
            f"{args.factors}: it serves strides up to {hop_s} s, not {args.stride_s:g} s"
        )
    return factors

"""Options that several commands share, and what they stand for."""

import argparse
import logging
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from stream_rp.core.parallel import available_cores
from stream_rp.errors import InputError
from stream_rp.settings import PROJECTIONS, FactorSettings, SearchSettings, require_range

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
T = TypeVar("T")


def number(text: str) -> float:
    """Parse a number, which may be a fraction such as 1/60."""
    above, _, below = text.partition("/")
    if float(below or 1) == 0:
        raise ValueError("it divides by zero")
    return float(above) / float(below or 1)


_DEFAULT_OUT = "stream-rp-out"
DESIGN_PSD = "aLIGOZeroDetHighPower"
PSD_HELP = "a PyCBC noise model, text of frequency and PSD or ASD, or LIGO_LW"
FACTOR_OPTIONS = (
    ("--f-lower", "f_lower_hz", float, "HZ", "no template starts below this"),
    ("--f-upper", "f_upper_hz", float, "HZ", "cut the templates here, to warn before the merger"),
    ("--tolerance", "tolerance", float, "X", "SNR that a template may lose to the factorization"),
    ("--post-merger", "post_merger_s", float, "SECONDS", "whitened template kept after merger"),
    ("--group-size", "group_size", int, "N", "most templates that are factorized together"),
    ("--seed", "seed", int, "N", "seed of the random sketches"),
)
_SEARCH_OPTIONS = (
    ("--stride", "stride_s", number, "SECONDS", "data per step, a power of two from 1/16 to 16"),
    ("--snr-threshold", "snr_threshold", float, "X", "lowest SNR of a trigger"),
    ("--false-dismissal", "false_dismissal", float, "X", "share of peaks the screen may drop"),
    ("--far-threshold", "far_threshold_hz", number, "HZ", "highest false-alarm rate published"),
    ("--ranking-threshold", "ranking_threshold", float, "X", "applies while background is short"),
    ("--gate-threshold", "gate_threshold", float, "SIGMA", "whitened amplitude that is gated"),
    ("--drift-threshold", "drift_threshold", float, "X", "expected SNR loss that starts an update"),
)


def add_options(parser: argparse.ArgumentParser, owner: type, *rows: tuple[Any, ...]) -> None:
    """Add a flag for each row, with the default that the dataclass `owner` has for it."""
    for flag, dest, kind, metavar, text in rows:
        text = f"{text} (default {getattr(owner, dest):g})"
        parser.add_argument(flag, dest=dest, type=kind, metavar=metavar, help=text)


def add_search_settings(parser: argparse.ArgumentParser, *flags: str) -> None:
    """Add --stride, and these other settings of the search."""
    rows = (row for row in _SEARCH_OPTIONS if row[0] in ("--stride", *flags))
    add_options(parser, SearchSettings, *rows)


def add_projection_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the paper's random projection."""
    parser.add_argument(
        "--projection", metavar="KIND", help=f"{', '.join(PROJECTIONS)}; the last two lose much SNR"
    )
    parser.add_argument("--k", type=int, help="dimensions that they keep of each stride's samples")


def search_settings(args: argparse.Namespace) -> SearchSettings:
    """Return the settings of a search, and warn if they cost SNR."""
    from stream_rp.noise.conditioning import sketch_for

    search = from_args(SearchSettings, args)
    if sketch := sketch_for(search):
        logging.getLogger(__name__).warning(
            "the %s projection from %d to k = %d keeps only about %.0f%% of each signal's SNR",
            *(search.projection, sketch.n, sketch.k, 100 * sketch.snr_kept),
        )
    return search


def add_threads(parser: argparse.ArgumentParser) -> None:
    """Add --threads."""
    parser.add_argument("--threads", type=int, metavar="N", help="threads (default: all cores)")


def add_out(parser: argparse.ArgumentParser) -> None:
    """Add the folder of a search's results."""
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"results (default {_DEFAULT_OUT})")


def add_factor_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that decide the factors."""
    parser.add_argument("--psd", metavar="NAME_OR_FILE", help=PSD_HELP)
    parser.add_argument("--approximant", metavar="NAME", help="waveform model for every template")
    add_options(parser, FactorSettings, *FACTOR_OPTIONS)
    add_threads(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add the options by which templates are matched with each other."""
    parser.add_argument("--psd", metavar="NAME_OR_FILE", help=f"{PSD_HELP} (default {DESIGN_PSD})")
    parser.add_argument("--approximant", metavar="NAME", help="waveform model for every template")
    lowest = ("--f-lower", "f_lower_hz", float, "HZ", "where matches start")
    add_options(parser, FactorSettings, lowest)


def add_bank_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what to search for, and how the factors follow the noise."""
    parser.add_argument(
        "--bank",
        type=Path,
        help="bank in HDF5, LIGO_LW or CSV (default: black holes of 5-150 Msun)",
    )
    parser.add_argument("--factors", type=Path, metavar="FILE", help="start from this factor file")
    add_factor_options(parser)
    add_refactorize(parser)


def add_refactorize(parser: argparse.ArgumentParser) -> None:
    """Add --no-refactorize."""
    parser.add_argument(
        "--refactorize",
        action=argparse.BooleanOptionalAction,
        help="follow the PSD's drift (the default), or freeze the whitening filter and the factors",
    )


def add_channel_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what to read from strain files."""
    parser.add_argument(
        "--channel", action="append", metavar="H1:NAME", help="strain channel, if it is not plain"
    )
    parser.add_argument(
        "--state-channel",
        action="append",
        metavar="H1:NAME[:ON[:OFF]]",
        help="search only where this channel has the bits ON (default 0b11) and none of OFF",
    )


def add_segment_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say which times of stored strain to search."""
    add = parser.add_argument
    add("--segments", action="append", metavar="[H1=]FILE", help="search only within these times")
    add("--vetoes", action="append", metavar="[H1=]FILE", help="leave these times out")
    add(
        "--quality",
        nargs="+",
        metavar="FLAG",
        help="GWOSC's flags that must be set (default: DATA CBC_CAT1 NO_CBC_HW_INJ)",
    )


def add_injections(parser: argparse.ArgumentParser) -> None:
    """Add --injections."""
    parser.add_argument(
        "--injections", type=Path, metavar="FILE", help="add these signals: PyCBC HDF or LIGO_LW"
    )


def add_alert_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what is done with a significant candidate."""
    parser.add_argument(
        "--skymap", action=argparse.BooleanOptionalAction, help="make sky maps with BAYESTAR"
    )
    parser.add_argument("--gracedb", metavar="URL", help="upload to this GraceDB API (default: no)")
    parser.add_argument("--gracedb-group", metavar="NAME", help="(default Test)")
    parser.add_argument("--gracedb-pipeline", metavar="NAME", help="(default pycbc)")
    parser.add_argument(
        "--alert-far",
        dest="alert_far_hz",
        type=number,
        metavar="HZ",
        help="highest false-alarm rate that gets a sky map and an upload (default 1/3600)",
    )


def add_search_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a whole search."""
    add_out(parser)
    add_channel_options(parser)
    add_segment_options(parser)
    add_bank_options(parser)
    add_options(parser, SearchSettings, *_SEARCH_OPTIONS)
    add_projection_options(parser)
    add_injections(parser)
    add_alert_options(parser)


def out(args: argparse.Namespace) -> Path:
    """Return the folder of a search's results."""
    return Path(args.out or _DEFAULT_OUT)


def gps_time(text: str) -> float:
    """Parse a GPS time, or a date and time in ISO 8601, which is UTC unless it says otherwise."""
    try:
        seconds = float(text)
    except ValueError:
        import lal

        try:
            moment = datetime.fromisoformat(text.strip().upper().removesuffix("UTC").strip())
        except ValueError:
            message = f"{text!r} is neither a GPS time nor UTC, as in 2015-09-14T09:50:45"
            raise argparse.ArgumentTypeError(message) from None
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
        in_range = 1980 < moment.year < 2048
        seconds = lal.UTCToGPS(moment.timetuple()) + moment.microsecond / 1e6 if in_range else -1
    if not 0 <= seconds < 2**31:
        raise argparse.ArgumentTypeError(f"{text} does not lie between 1980 and 2048")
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

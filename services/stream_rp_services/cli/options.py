"""Options that several commands share, and what they stand for."""

import argparse
import math
import reprlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from stream_rp.api.options import from_args as from_args
from stream_rp.api.options import given_fields as given_fields
from stream_rp.api.options import search_settings as search_settings
from stream_rp.api.options import threads as threads
from stream_rp.core.gps import parse_time
from stream_rp.errors import InputError
from stream_rp.settings import (
    EARLY_WARNING_HZ,
    HARMONICS_CHOICES,
    PROJECTIONS,
    FactorSettings,
    SearchSettings,
    WaitSettings,
    require_range,
)
from stream_rp_services.bus import address
from stream_rp_services.cli.parser import (
    Approximants,
    Condition,
    OptionalValue,
    Parser,
    Switch,
    without,
)


def number(text: str) -> float:
    """Parse a number, which may be a fraction such as 1/60."""
    above, slash, below = text.partition("/")
    try:
        value = float(above) / float(below) if slash else float(above)
    except ValueError:
        value = math.nan
    except ZeroDivisionError:
        raise argparse.ArgumentTypeError(f"{reprlib.repr(text)} divides by zero") from None
    if math.isnan(value):
        raise argparse.ArgumentTypeError(
            f"{reprlib.repr(text)} is not a number such as 0.5 or 1/60"
        )
    return value


def integer(text: str) -> int:
    """Parse a whole number that fits in 64 bits."""
    try:
        value = int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{reprlib.repr(text)} is not a whole number") from None
    if abs(value) >= 2**63:
        raise argparse.ArgumentTypeError(f"{reprlib.repr(text)} is too large")
    return value


def gps_time(text: str) -> float:
    """Parse a GPS time, or a date and time in ISO 8601, which is UTC unless it says otherwise."""
    try:
        return parse_time(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class Frequencies(tuple[float, ...]):
    """Frequencies in Hz, which are written with commas between them."""

    @classmethod
    def parse(cls, text: str) -> "Frequencies":
        """Parse a list such as 29,35."""
        return cls(map(number, text.split(",")))

    def __str__(self) -> str:
        return ",".join(f"{value:.15g}" for value in self)


class Setting(NamedTuple):
    """A flag that sets one number of a dataclass in `stream_rp.settings`."""

    flag: str
    field: str
    metavar: str
    help: str
    parse: Callable[[str], float] = number

    def add_to(self, parser: Parser, default: str) -> None:
        """Declare the flag. `default` is for the help alone."""
        text = f"{self.help} (default: {default})"
        parser.add_argument(
            self.flag, dest=self.field, type=self.parse, metavar=self.metavar, help=text
        )


DASHBOARD_PORT = 8750
_DEFAULT_OUT = "stream-rp-out"
DESIGN_PSD = "aLIGOZeroDetHighPower"
PSD_HELP = "a PyCBC noise model, text of frequency and PSD or ASD, LIGO_LW or PyCBC's HDF"
FACTOR_OPTIONS = (
    Setting("--f-lower", "f_lower_hz", "HZ", "no template starts below this"),
    Setting("--f-upper", "f_upper_hz", "HZ", "cut the templates here, to warn before the merger"),
    Setting("--tolerance", "tolerance", "X", "SNR that a template may lose to the factorization"),
    Setting("--post-merger", "post_merger_s", "SECONDS", "whitened template kept after merger"),
    Setting(
        "--group-size", "group_size", "N", "most templates that are factorized together", integer
    ),
    Setting("--seed", "seed", "N", "seed of the random sketches", integer),
)
_SEARCH_OPTIONS = (
    Setting("--stride", "stride_s", "SECONDS", "data per step, a power of two from 1/16 to 16"),
    Setting("--snr-threshold", "snr_threshold", "X", "lowest SNR of a trigger"),
    Setting("--false-dismissal", "false_dismissal", "X", "share of peaks the screen may drop"),
    Setting("--far-threshold", "far_threshold_hz", "HZ", "highest false-alarm rate published"),
    Setting("--ranking-threshold", "ranking_threshold", "X", "applies while background is short"),
    Setting("--gate-threshold", "gate_threshold", "SIGMA", "whitened amplitude that is gated"),
    Setting("--min-range", "min_range_mpc", "MPC", "noise with a lower range is a gap"),
    Setting("--max-range", "max_range_mpc", "MPC", "noise with a higher range is a gap"),
    Setting("--drift-threshold", "drift_threshold", "X", "expected SNR loss that starts an update"),
)
_RETENTION = (
    Setting("--keep", "keep_days", "DAYS", "delete older triggers, minor candidates and history"),
    Setting("--max-disk", "max_disk_gb", "GB", "delete the oldest of those to keep --out smaller"),
)
_WAITS = (
    Setting(
        "--detector-wait",
        "detector_wait_s",
        "SECONDS",
        "wait for a detector's data, beyond their usual delay",
    ),
    Setting("--service-wait", "service_wait_s", "SECONDS", "wait for a silent ingest or worker"),
)


def add_settings(parser: Parser, owner: type, settings: Iterable[Setting]) -> None:
    """Add a flag for each setting, and show the default that the dataclass `owner` has for it."""
    for setting in settings:
        default = getattr(owner, setting.field)
        setting.add_to(parser, default="each group's own" if default is None else f"{default:g}")


def add_search_settings(parser: Parser, *flags: str) -> None:
    """Add --stride, and these other settings of the search."""
    chosen = [setting for setting in _SEARCH_OPTIONS if setting.flag in ("--stride", *flags)]
    add_settings(parser, SearchSettings, chosen)


def add_projection_options(parser: Parser) -> None:
    """Add the options that choose the paper's random projection."""
    parser.add_argument(
        "--projection", metavar="KIND", help=f"{', '.join(PROJECTIONS)}; the last two lose much SNR"
    )
    parser.add_argument(
        "--k", type=integer, help="dimensions that they keep of each stride's samples"
    )


def add_threads(parser: Parser) -> None:
    """Add --threads."""
    parser.add_argument("--threads", type=integer, metavar="N", help="threads (default: all cores)")


def add_out(parser: Parser) -> None:
    """Add the folder of a search's results."""
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"results (default {_DEFAULT_OUT})")


def add_overwrite(parser: Parser) -> None:
    """Add --overwrite."""
    parser.add_argument("--overwrite", action=Switch, help="replace other results that --out holds")


def add_one_psd(parser: Parser, default: str | None = None) -> None:
    """Add --psd to a command that works with one noise curve."""
    text = f"{PSD_HELP} (default {default})" if default else PSD_HELP
    parser.add_argument("--psd", action="append", metavar="NAME_OR_FILE", help=text)


def one_psd(args: argparse.Namespace) -> str | None:
    """Return the noise curve of a command that works with one, if it is given."""
    if len(args.psd or []) > 1:
        raise InputError(
            f"--psd is given {len(args.psd)} times ({', '.join(args.psd)}), "
            f"but {args.command} takes one PSD"
        )
    return args.psd[0] if args.psd else None


def add_approximant(parser: Parser) -> None:
    """Add --approximant."""
    parser.add_argument(
        "--approximant",
        action=Approximants,
        nargs="+",
        metavar="SPEC",
        help="waveform model for every template, or PyCBC's ranges such as "
        "'SPAtmplt:mtotal<4' 'IMRPhenomD:else'",
    )


def add_factor_options(parser: Parser) -> None:
    """Add the options that decide the factors, besides the bank and the PSD."""
    add_approximant(parser)
    add_settings(parser, FactorSettings, FACTOR_OPTIONS)
    parser.add_argument(
        "--harmonics",
        metavar="|".join(HARMONICS_CHOICES),
        help="which templates have higher modes and precession (default auto: where it gains)",
    )
    parser.add_argument(
        "--early-warning",
        dest="early_warning_hz",
        action=OptionalValue,
        nargs="?",
        const=Frequencies(EARLY_WARNING_HZ),
        type=Frequencies.parse,
        metavar="HZ,HZ,...",
        help=f"add neutron-star templates, cut there (usually {Frequencies(EARLY_WARNING_HZ)})",
    )
    add_threads(parser)


def add_bank_options(parser: Parser) -> None:
    """Add the options that say what to search for, and how the factors follow the noise."""
    parser.add_argument(
        "--bank",
        type=Path,
        help="bank in HDF5, LIGO_LW or CSV; or bbh, for black holes of 5-300 Msun "
        "(default: neutron stars and black holes of 1-300 Msun)",
    )
    parser.add_argument("--factors", type=Path, metavar="FILE", help="start from this factor file")
    parser.rivals += [{"factors", other} for other in ("bank", "psd", "approximant")]
    parser.add_argument(
        "--psd",
        action="append",
        metavar="[H1=]NAME_OR_FILE",
        help=f"{PSD_HELP}; with H1=, for one detector",
    )
    add_factor_options(parser)
    add_refactorize(parser)


def add_refactorize(parser: Parser) -> None:
    """Add --no-refactorize. The command must also have --drift-threshold."""
    parser.add_argument(
        "--refactorize",
        action=Switch,
        help="follow the PSD's drift (the default), or freeze the whitening filter and the factors",
    )
    frozen = Condition("with --no-refactorize", lambda args: args.refactorize is False)
    parser.no_effect(frozen, "--drift-threshold")


def add_channel_options(parser: Parser) -> None:
    """Add the options that say what to read from strain files."""
    parser.add_argument(
        "--channel", action="append", metavar="H1:NAME", help="strain channel, if it is not plain"
    )
    parser.add_argument(
        "--state-channel",
        action="append",
        metavar="H1:NAME[:ON[:OFF]]",
        help="search only where this channel has the bits ON and none of OFF, by number or name "
        "(default 0b11, or the usual rule of DMT-DQ_VECTOR and DQ_ANALYSIS_STATE_VECTOR)",
    )
    parser.add_argument(
        "--dq-channel",
        action="append",
        metavar="H1:NAME[:above|below:X]",
        help="rank candidates lower where this channel, such as iDQ's, flags the strain",
    )


def add_segment_options(parser: Parser) -> None:
    """Add the options that say which times of stored strain to search."""
    add = parser.add_argument
    add(
        "--segments",
        action="append",
        metavar="[H1=]FILE[:FLAG]",
        help="search only within these times",
    )
    add(
        "--vetoes",
        action="append",
        metavar="[H1=]FILE[:FLAG]",
        help="leave out these times, or the gates in PyCBC's gating list",
    )
    add(
        "--quality",
        nargs="*",
        metavar="FLAG",
        help="GWOSC's flags that must be set (default: DATA CBC_CAT1 NO_CBC_HW_INJ)",
    )


def add_injections(parser: Parser) -> None:
    """Add --injections."""
    parser.add_argument(
        "--injections", type=Path, metavar="FILE", help="add these signals: PyCBC HDF or LIGO_LW"
    )


def add_population(parser: Parser) -> None:
    """Add --population."""
    text = "TOML of the masses, spins and rates that are expected (default: like GWTC-3's)"
    parser.add_argument("--population", type=Path, metavar="FILE", help=text)


def add_glitch_model(parser: Parser) -> None:
    """Add --glitch-model."""
    text = "what `stream-rp fit-glitches` wrote (default: fitted to LIGO's glitches in O3)"
    parser.add_argument("--glitch-model", type=Path, metavar="FILE", help=text)


def add_posteriors(parser: Parser) -> None:
    """Add --no-posteriors."""
    text = "sample the posteriors of significant candidates (the default)"
    parser.add_argument("--posteriors", action=Switch, help=text)


def add_alert_options(parser: Parser) -> None:
    """Add the options that say what is done with a significant candidate."""
    add_posteriors(parser)
    parser.add_argument("--skymap", action=Switch, help="replace our sky maps by BAYESTAR's")
    parser.add_argument("--gracedb", metavar="URL", help="upload to this GraceDB API (default: no)")
    parser.add_argument("--gracedb-group", metavar="NAME", help="(default Test)")
    parser.add_argument("--gracedb-pipeline", metavar="NAME", help="(default pycbc)")
    parser.add_argument("--gracedb-search", metavar="NAME", help="(default AllSky or EarlyWarning)")
    parser.add_argument(
        "--gracedb-rehearsal",
        action=Switch,
        help="upload mock strain's candidates as live ones, to any server but production",
    )
    parser.add_argument(
        "--alert-far",
        dest="alert_far_hz",
        type=number,
        metavar="HZ",
        help="highest false-alarm rate that gets a sky map and an upload (default 1/3600)",
    )
    parser.no_effect(without("--gracedb"), "--gracedb-group", "--gracedb-pipeline")
    parser.no_effect(without("--gracedb"), "--gracedb-search", "--gracedb-rehearsal")


def add_search_options(parser: Parser) -> None:
    """Add the options of a whole search."""
    add_out(parser)
    add_overwrite(parser)
    add_channel_options(parser)
    add_segment_options(parser)
    add_bank_options(parser)
    add_settings(parser, SearchSettings, _SEARCH_OPTIONS)
    add_projection_options(parser)
    add_injections(parser)
    add_population(parser)
    add_glitch_model(parser)
    add_alert_options(parser)


def add_broker_options(parser: Parser, default: str) -> None:
    """Add the options that lead to the broker."""
    add = parser.add_argument
    add("--broker", metavar="mqtt://HOST:PORT", help=f"mqtts:// for TLS (default: {default})")
    add("--topic-prefix", metavar="NAME", help=f"of all topics (default {address.DEFAULT_PREFIX})")
    add("--broker-username", metavar="NAME", help="or $STREAM_RP_BROKER_USERNAME")
    add("--broker-password-file", type=Path, metavar="FILE", help="or $STREAM_RP_BROKER_PASSWORD")
    add("--broker-ca", type=Path, metavar="FILE", help="certificates to trust")
    add("--broker-cert", type=Path, metavar="FILE", help="this client's certificate")
    add("--broker-key", type=Path, metavar="FILE", help="this client's private key")


def add_broker_port(parser: Parser) -> None:
    """Add --broker-port."""
    text = f"of the embedded broker (default {address.DEFAULT_PORT})"
    parser.add_argument("--broker-port", type=integer, metavar="PORT", help=text)


def add_dashboard_password(parser: Parser) -> None:
    """Add the options that say who may read the dashboard."""
    text = "ask browsers for this password; or $STREAM_RP_DASHBOARD_PASSWORD"
    parser.add_argument("--dashboard-password-file", type=Path, metavar="FILE", help=text)
    text = "let anyone who reaches --http read the page, with no password"
    parser.add_argument("--open-dashboard", action=Switch, help=text)


def add_retention(parser: Parser) -> None:
    """Add the options that bound the output folder."""
    for setting in _RETENTION:
        setting.add_to(parser, default="no limit")


def add_waits(parser: Parser) -> None:
    """Add the options that bound the wait for an input."""
    add_settings(parser, WaitSettings, _WAITS)


def add_workers(parser: Parser) -> None:
    """Add --workers."""
    parser.add_argument(
        "--workers", type=integer, metavar="N", help="how many there are (default 1)"
    )


def workers(args: argparse.Namespace) -> int:
    """Return the number of workers."""
    count: int = 1 if args.workers is None else args.workers
    require_range("workers", count, 1, 4096)
    return count


def out(args: argparse.Namespace) -> Path:
    """Return the folder of a search's results."""
    return Path(args.out or _DEFAULT_OUT)


def required(args: argparse.Namespace, dest: str, shown: str) -> Any:
    """Return an option that a flag or the configuration file must have set."""
    if not (value := getattr(args, dest)):
        raise InputError(f"{args.command} needs {shown}")
    return value

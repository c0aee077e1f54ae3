"""Opening what the options give: a file's name from the command line, or an object from Python."""

import logging
from argparse import Namespace
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from stream_rp.api.arguments import is_name, path_of
from stream_rp.api.options import flag_of, from_args
from stream_rp.errors import InputError
from stream_rp.settings import FactorSettings, hop_for_stride

if TYPE_CHECKING:
    from stream_rp.bank.population import Population
    from stream_rp.bank.table import Bank
    from stream_rp.events.glitch_model import GlitchModel
    from stream_rp.factors.model import Factors
    from stream_rp.io.strain import Channels
    from stream_rp.replay.archive import Archive
    from stream_rp.simulation.signals import Injection
    from stream_rp.stages.refactorizer import InitialFactors

_log = logging.getLogger(__name__)


def channels(args: Namespace) -> "Channels":
    """Return the channels to read."""
    from stream_rp.api.segments import segment_lists
    from stream_rp.io.strain import Channels

    lists = [
        own
        for name in ("segments", "vetoes")
        if is_set(getattr(args, name))
        for own in segment_lists(name, getattr(args, name), is_veto=name == "vetoes")
    ]
    quality = None if args.quality is None else [flag.upper() for flag in args.quality]
    chosen = Channels.parse(args.channel, args.state_channel, args.dq_channel)
    return replace(chosen, quality=quality, lists=lists)


def archive(
    args: Namespace, strain: Any, chosen: "Channels", margins_s: tuple[float, float] = (0, 0)
) -> "Archive":
    """Return the stored strain between --start and --end."""
    from stream_rp.api.strain import archive_of

    require_order(args)
    is_shared = getattr(args, "scheduler", None) is not None
    return archive_of(strain, chosen, args.start, args.end, margins_s, is_shared=is_shared)


def require_order(args: Namespace) -> None:
    """Refuse a --start that is not before --end."""
    if None not in (args.start, args.end) and args.start >= args.end:
        raise InputError(f"--start (GPS {args.start}) must come before --end (GPS {args.end})")


def injections(args: Namespace) -> "Sequence[Injection]":
    """Return the signals to add, if there are any."""
    if args.injections is None:
        return []
    from stream_rp.api.tables import columns_of
    from stream_rp.io.reading import reading
    from stream_rp.simulation.injection_columns import is_parameter
    from stream_rp.simulation.injection_sets import injections_from, load_injections

    if is_name(args.injections):
        return load_injections(path_of("injections", args.injections))
    with reading("injections"):
        columns = columns_of(args.injections, is_parameter)
    return injections_from("injections", columns.items())


def population(args: Namespace) -> "Population":
    """Return the sources that are expected."""
    from stream_rp.api.tables import plain_content
    from stream_rp.io.population_toml import load_population, population_from
    from stream_rp.io.reading import reading

    if isinstance(args.population, Mapping):
        with reading("population"):
            return population_from(plain_content(args.population))
    is_default = args.population is None
    return load_population(None if is_default else path_of("population", args.population))


def glitch_model(args: Namespace) -> "GlitchModel":
    """Return the glitches that are expected."""
    from stream_rp.events.glitch_fit import GlitchFit
    from stream_rp.events.glitch_model import GlitchModel
    from stream_rp.io.glitch_model_toml import load_glitch_model

    given = args.glitch_model
    if isinstance(given, GlitchFit):
        return given.model
    if isinstance(given, GlitchModel):
        return given
    return load_glitch_model(None if given is None else path_of("glitch_model", given))


def bank(args: Namespace) -> "Bank":
    """Return the bank, with waveform models that are known to work."""
    from stream_rp.api.tables import columns_of
    from stream_rp.bank.waveforms import require_approximants
    from stream_rp.io.banks import bank_from, column_meaning, load_bank
    from stream_rp.io.reading import reading

    if args.bank is None or is_name(args.bank):
        source = args.bank and path_of("bank", args.bank)
        templates = load_bank(source)
    else:
        with reading(source := "bank"):
            columns = columns_of(args.bank, column_meaning)
        templates = bank_from(source, columns)
    if args.approximant:
        templates = templates.with_approximant(args.approximant)
    with reading("--approximant" if args.approximant else source):
        require_approximants(templates)
    return templates


def bank_name(args: Namespace) -> str:
    """Return what a report calls the bank."""
    given = args.factors or ("default" if args.bank is None else args.bank)
    return path_of("bank", given).name if is_name(given) else "a table"


def starting_point(args: Namespace) -> "InitialFactors":
    """Return the factors to start from, or what to build them from."""
    from stream_rp.api.spectra import psds_of
    from stream_rp.stages.refactorizer import InitialFactors

    if args.factors is not None:
        return InitialFactors.of(_stored_factors(args))
    settings = from_args(FactorSettings, args)
    psds = psds_of(args.psd, settings.f_lower_hz)
    return InitialFactors.suited(
        bank(args), settings, psds, as_given=args.post_merger_s is not None
    )


def longest_template_s(start: "InitialFactors") -> int:
    """Return how long before its merger a template may begin."""
    from stream_rp.bank.table import chirp_mass
    from stream_rp.bank.waveforms import newtonian_duration_s

    own = start.bank.starting_from(start.settings.f_lower_hz)
    newtonian_s = newtonian_duration_s(chirp_mass(own.mass1, own.mass2), own.f_lower).max()
    return int(1.03 * newtonian_s)  # The next order makes a template up to 3% longer.


def warn_of_psds(start: "InitialFactors", detectors: Collection[str]) -> None:
    """Warn of given PSDs that serve none of the detectors that are searched."""
    if start.ready is not None:
        return
    searched = ", ".join(detectors)
    for name in start.psds:
        if name and name not in detectors:
            _log.warning("the PSD for %s has no effect: the search is of %s", name, searched)
    if "" in start.psds and all(detector in start.psds for detector in detectors):
        _log.warning("the PSD without a detector has no effect: each of %s has its own", searched)


def is_set(value: Any) -> bool:
    """Tell whether an option is given. One that can be repeated may be an empty list."""
    return value is not None and not (type(value) is list and not value)


def _stored_factors(args: Namespace) -> "Factors":
    """Read --factors, which no other option may contradict. Its stride becomes the default."""
    from stream_rp.io.factors_hdf import read_factors

    for name in ("bank", "psd", "approximant"):
        if is_set(getattr(args, name)):
            raise InputError(
                f"{args.factors}: a factor file fixes --{name}, so give only one of them"
            )
    factors = read_factors(args.factors)
    for name in (field.name for field in fields(FactorSettings)):
        built = getattr(factors.settings, name)
        is_free = name in ("stride_s", "early_warning_hz")
        if not is_free and getattr(args, name, None) not in (None, built):
            flag = flag_of(name).replace("_", "-")
            shown = built if isinstance(built, str) else f"{built:.10g}"
            raise InputError(
                f"{args.factors}: it was built with --{flag} {shown}, not the one given"
            )
    cuts_hz = factors.settings.early_warning_hz
    if args.early_warning_hz is not None and set(args.early_warning_hz) != set(cuts_hz):
        cuts = ",".join(f"{cut_hz:.15g}" for cut_hz in cuts_hz)
        built = f"with --early-warning {cuts}" if cuts else "without --early-warning"
        raise InputError(f"{args.factors}: it was built {built}")
    hop_s = factors.settings.hop_s
    if args.stride_s is None:
        args.stride_s = factors.settings.stride_s
    if hop_for_stride(args.stride_s) > hop_s:
        raise InputError(
            f"{args.factors}: it serves strides up to {hop_s} s, not {args.stride_s:g} s"
        )
    return factors

"""From the options of `inject` to its results. The command and the function both go this way."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from stream_rp.api import inputs, options
from stream_rp.api.strain import archive_of
from stream_rp.core.progress import Progress, silent
from stream_rp.errors import InputError
from stream_rp.io.claims import REMEDY
from stream_rp.io.factors_hdf import read_factors
from stream_rp.replay.injecting import Drawing, Injected, inject
from stream_rp.replay.rerun import Means
from stream_rp.settings import CHUNK_S, require_range
from stream_rp.simulation.signals import Injection


def injecting(
    args: Namespace,
    folder: Path,
    out: Path,
    *,
    is_default: bool = False,
    remedy: str = REMEDY,
    progress: Progress = silent,
) -> Injected:
    """Measure the sensitivity of the search in a `folder`. See `claim` for the keywords."""
    chunk_s = CHUNK_S if args.span is None else args.span
    require_range("span", chunk_s, 16, 1e6)
    signals: Drawing | Sequence[Injection]
    if args.injections is None:
        population = None if args.population is None else inputs.population(args)
        signals = options.from_args(Drawing, args, population=population)
    elif drawing := options.given_fields(Drawing, args):
        name = min(drawing).replace("_", "-")
        raise InputError(f"--{name} is for injections that are drawn, and not for --injections")
    else:
        signals = inputs.injections(args)
    strain = None
    if inputs.is_set(args.strain):
        strain = partial(archive_of, args.strain, is_shared=args.scheduler is not None)
    factors = args.factors and read_factors(args.factors)
    with options.chosen_map(args) as mapper:
        return inject(
            folder,
            out,
            signals,
            Means(strain, factors, chunk_s, mapper, progress),
            overwrite=bool(args.overwrite),
            is_default=is_default,
            remedy=remedy,
        )

"""A search's options, in the one form that the command line and Python both give them.

That is argparse's: each has its name, and is None unless it is set. A setting has the name of its
field, which is that of its flag with the unit added: --f-lower sets ``f_lower_hz``.
"""

import difflib
import logging
import re
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import Field, fields
from functools import partial
from typing import Any, TypeVar

import numpy as np

from stream_rp.api.arguments import (
    background_of,
    gps_time,
    if_given,
    path_of,
    scheduler_of,
    texts,
    typed,
)
from stream_rp.core.parallel import Mapper, available_cores, thread_map
from stream_rp.core.progress import Progress, Work, silent
from stream_rp.errors import InputError
from stream_rp.settings import (
    EARLY_WARNING_HZ,
    AlertSettings,
    FactorSettings,
    SearchSettings,
    require_range,
)

_log = logging.getLogger(__name__)
T = TypeVar("T")

REMEDY = "Give another out, or overwrite=True to replace them"
_BAR = "{l_bar}{bar}| {n:,.0f} of {total:,.0f} {unit}, {remaining} left{postfix}"
_UNITS = {"_hz": "Hz", "_s": "s", "_mpc": "Mpc"}
_SETTINGS = {
    field.name: field
    for kind in (FactorSettings, SearchSettings, AlertSettings)
    for field in fields(kind)
}
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("start", "end"), gps_time),
    **dict.fromkeys(("out", "factors"), path_of),
    "background": background_of,
    **dict.fromkeys(("channel", "state_channel", "dq_channel", "quality"), texts),
    **dict.fromkeys(("approximant", "detectors"), texts),
    **dict.fromkeys(("event", "run", "gwosc"), partial(typed, kind=str)),
    **dict.fromkeys(("overwrite", "report", "dask", "progress"), partial(typed, kind=bool)),
    "scheduler": scheduler_of,
    **dict.fromkeys(("threads", "passes", "seed"), partial(typed, kind=int)),
    "hopeless_snr": partial(typed, kind=float),
    "span": partial(typed, kind=int, unit="s"),
}
"""For the options that take plain values. The others are checked when they are opened."""


def flag_of(field: str) -> str:
    """Return the name of the flag that sets a field, with underscores."""
    return re.sub(f"({'|'.join(_UNITS)})$", "", field)


def given_fields(kind: type, args: Namespace) -> dict[str, Any]:
    """Return those fields of a dataclass that an option has set."""
    values = {field.name: getattr(args, field.name, None) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}


def from_args(kind: type[T], args: Namespace, **given: Any) -> T:
    """Make a dataclass from `given`, the options that were set, and its own defaults."""
    return kind(**(given_fields(kind, args) | given))


def search_settings(args: Namespace) -> SearchSettings:
    """Return the settings of a search, and warn if they cost SNR."""
    from stream_rp.noise.conditioning import sketch_for

    search = from_args(SearchSettings, args)
    if sketch := sketch_for(search):
        _log.warning(
            "the %s projection from %d to k = %d keeps only about %.0f%% of each signal's SNR",
            search.projection,
            sketch.n,
            sketch.k,
            100 * sketch.snr_kept,
        )
    return search


def threads(args: Namespace) -> int:
    """Return the number of threads to use."""
    count: int = available_cores() if args.threads is None else args.threads
    require_range("threads", count, 1, 1024)
    return count


def chosen_map(args: Namespace) -> AbstractContextManager[Mapper]:
    """Return the `map` that the options ask for."""
    from stream_rp.replay.cluster import dask_map

    if args.dask or args.scheduler:
        return dask_map(args.scheduler, threads(args))
    return thread_map(threads(args))


def progress_of(args: Namespace) -> Progress:
    """Return what shows a Python caller the progress, in a terminal or a notebook."""
    return _bar if args.progress else silent


def _bar(items: Iterable[T], work: Work) -> Iterator[T]:
    from tqdm.auto import tqdm

    amount = work.steps if work.amount is None else work.amount
    total = work.earlier + amount
    with tqdm(
        desc=work.label, total=total, initial=work.earlier, unit=work.unit, bar_format=_BAR
    ) as bar:
        for done, item in enumerate(items, 1):
            yield item
            bar.set_postfix_str(work.note(), refresh=False)
            bar.update(work.earlier + amount * (done / work.steps) - bar.n)


def from_keywords(settings: Mapping[str, Any], /, **keywords: Any) -> Namespace:
    """Check a function's own keywords, and the settings by their flags' or their fields' names."""
    args = Namespace(**dict.fromkeys(_SETTINGS))
    for name, given in keywords.items():
        value = if_given(name, given)
        if value is not None and name in _CHECKS:
            value = _CHECKS[name](name, value)
        setattr(args, name, value)
    # An empty list of segments leaves nothing to search.
    if isinstance(keywords.get("segments"), list) and not keywords["segments"]:
        args.segments = np.empty((0, 2))

    by_name = _SETTINGS | {flag_of(name): field for name, field in _SETTINGS.items()}
    for name, value in settings.items():
        if name not in by_name:
            near = difflib.get_close_matches(name, [*by_name, *keywords], n=1)
            hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(_SETTINGS)}"
            raise InputError(f"there is no setting {name}; {hint}")
        field = by_name[name]
        if name != field.name and field.name in settings:
            raise InputError(f"{name} and {field.name} are the same setting, so give only one")
        if value is not None:
            setattr(args, field.name, _setting(name, field, value))
    return args


def warn_of_idle(args: Namespace, idle: Mapping[str, Iterable[str]]) -> None:
    """Warn of the keywords that are set and have no effect. `idle` names them by the reason."""
    on_a_cluster = {} if args.scheduler is None else {"with scheduler": ["threads"]}
    for reason, names in {**idle, **on_a_cluster}.items():
        for name in filter(vars(args).get, names):
            _log.warning("%s has no effect %s", name, reason)


def _setting(name: str, field: "Field[Any]", value: Any) -> Any:
    if field.name == "early_warning_hz" and isinstance(value, bool):
        return EARLY_WARNING_HZ if value else ()
    unit = _UNITS.get(field.name.removeprefix(flag_of(field.name)), "")
    return typed(name, value, float if field.default is None else type(field.default), unit)

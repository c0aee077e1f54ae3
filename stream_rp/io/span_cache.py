"""A bank's groups and spans, kept in the user's cache folder.

An entry is written under another name and then renamed, so processes can share the folder.
"""

import hashlib
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.core.cache import open_cache, source_digest, user_cache
from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.errors import InputError
from stream_rp.factors.build import choose_groups, find_harmonics, find_spans
from stream_rp.factors.harmonics import HarmonicSpan
from stream_rp.factors.model import GroupPlan
from stream_rp.factors.span import Span
from stream_rp.io.atomic import atomic_path
from stream_rp.io.records_hdf import create_file, get_records, map_file, put_records
from stream_rp.settings import FactorSettings

_log = logging.getLogger(__name__)
_CACHE_NAME = "stream-rp-banks"


def cached_groups(
    bank: Bank, settings: FactorSettings, mapper: Mapper = map, progress: Progress = silent
) -> list[GroupPlan]:
    """Return what `choose_groups` does."""
    inputs = f"{_waveforms(bank, settings)} {settings.stride_s} {settings.group_size}"
    return _kept(GroupPlan, inputs, lambda: choose_groups(bank, settings, mapper, progress))


def cached_spans(
    bank: Bank,
    plans: Sequence[GroupPlan],
    settings: FactorSettings,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> list[Span]:
    """Return what `find_spans` does. The groups may be those of any factor file."""
    inputs = _groups(bank, plans, settings)
    return _kept(Span, inputs, lambda: find_spans(bank, plans, settings, mapper, progress))


def cached_harmonics(
    bank: Bank,
    plans: Sequence[GroupPlan],
    settings: FactorSettings,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> list[HarmonicSpan]:
    """Return what `find_harmonics` does."""
    inputs = f"{_groups(bank, plans, settings)} {settings.harmonics}"
    return _kept(
        HarmonicSpan, inputs, lambda: find_harmonics(bank, plans, settings, mapper, progress)
    )


def _groups(bank: Bank, plans: Sequence[GroupPlan], settings: FactorSettings) -> str:
    """Return a text that changes with all that spans depend on."""
    groups = hashlib.sha256()
    for plan in plans:
        for array in (plan.template_ids, plan.grid_hz, plan.carrier_lead_s, plan.advance_s):
            groups.update(np.ascontiguousarray(array).data)
    return f"{_waveforms(bank, settings)} {settings.tolerance} {settings.seed} {groups.hexdigest()}"


def _waveforms(bank: Bank, settings: FactorSettings) -> str:
    """Return a text that changes with the templates, and with the code that factorizes them."""
    templates = bank.starting_from(settings.f_lower_hz).digest()
    band = f"{settings.f_lower_hz:g} {settings.cuts_hz}"
    return f"{_code()} {templates} {band}"


@cache
def _code() -> str:
    module = find_spans.__module__
    source = source_digest(module, Path(str(sys.modules[module].__file__)))
    return f"{source} {version('lalsuite')} {version('pycbc')}"


def _kept(kind: type, inputs: str, make: Callable[[], list[Any]]) -> list[Any]:
    """Return the records for `inputs`, and make them if they are not in the cache."""
    name = f"{kind.__name__}-{hashlib.sha256(inputs.encode()).hexdigest()[:32]}.hdf"
    try:
        path = open_cache(user_cache(), _CACHE_NAME) / name
    except OSError as error:
        _log.warning("the bank's work cannot be kept in %s (%s)", user_cache(), error)
        return make()
    if path.exists():
        try:
            return _read(path, kind)
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            _log.warning("%s cannot be read, and is made again: %s", path, error)
    if not (records := make()):
        return records
    try:
        with atomic_path(path) as partial, create_file(partial) as file:
            put_records(file, records)
        return _read(path, kind)  # What is mapped needs memory only while it is used.
    except (OSError, InputError) as error:
        _log.warning("the bank's work cannot be kept: %s", error)
        return records


def _read(path: Path, kind: type) -> list[Any]:
    os.utime(path)  # Marks it as used.
    # Another process may rename its own copy over this one, so both views come from one opening.
    with path.open("rb") as opened, h5py.File(opened) as file:
        return get_records(file, kind, map_file(opened))

"""The file of `--population`. docs/alerts.md describes it."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from stream_rp.bank.population import DEFAULT_POPULATION, Population, Sources
from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.io.toml import read_toml, require_known, require_number

_RANGES = ("mass1", "mass2")


def load_population(path: Path | None) -> Population:
    """Read a population. With no path, return the default."""
    if path is None:
        return DEFAULT_POPULATION
    with reading(path):
        return population_from(read_toml(path))


def population_from(content: Mapping[str, Any]) -> Population:
    """Return the population that a file with this content gives. Use it within `reading`."""
    sources = []
    others = {}
    for key, value in content.items():
        if isinstance(value, dict):
            with reading(f"[{key}]"):
                sources.append(_sources(value))
        else:
            require_known("key outside the tables of sources", [key], ["evolution"])
            others[key] = require_number(key, value)
    return Population(tuple(sources), **others)


def _sources(table: dict[str, Any]) -> Sources:
    require_known("key", table, [field.name for field in fields(Sources)])
    for key in ("rate", *_RANGES):
        if key not in table:
            raise InputError(f"it has no {key}")
    values: dict[str, Any] = {}
    for key, value in table.items():
        if key not in _RANGES:
            values[key] = require_number(key, value)
        elif isinstance(value, list) and len(value) == 2:
            values[key] = tuple(require_number(key, end) for end in value)
        else:
            raise InputError(f"{key} must be the lowest and the highest, as in [1, 3]")
    return Sources(**values)

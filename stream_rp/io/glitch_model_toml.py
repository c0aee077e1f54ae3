"""The file of `--glitch-model`. docs/formats.md describes it."""

import reprlib
from dataclasses import asdict, fields
from pathlib import Path

from stream_rp.errors import InputError
from stream_rp.events.glitch_fit import GlitchFit
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL, GlitchModel
from stream_rp.io.atomic import atomic_path
from stream_rp.io.reading import reading
from stream_rp.io.toml import read_toml, require_known, require_number

VERSION = 1
_FORMAT = "stream-rp glitch model"


def load_glitch_model(path: Path | None) -> GlitchModel:
    """Read a glitch model. With no path, return the default."""
    if path is None:
        return DEFAULT_GLITCH_MODEL
    with reading(path):
        content = read_toml(path)
        if content.pop("format", None) != _FORMAT:
            raise InputError("it is not a glitch model, which `stream-rp fit-glitches` writes")
        if (version := content.pop("version", None)) != VERSION:
            raise InputError(f"it has the version {reprlib.repr(version)}, and not {VERSION}")
        names = [field.name for field in fields(GlitchModel)]
        require_known("key", content, names)
        if lacking := [name for name in names if name not in content]:
            raise InputError(f"it has no {lacking[0]}")
        look_alikes = require_number("look_alikes", content.pop("look_alikes"))
        lists = {name: _numbers(name, values) for name, values in content.items()}
        return GlitchModel(**lists, look_alikes=look_alikes)


def write_glitch_model(path: Path, fit: GlitchFit) -> None:
    """Write a fitted model."""
    lines = [
        f"# Fitted to {fit.clusters} trigger clusters, among about {fit.glitches:.0f} glitches.",
        f'format = "{_FORMAT}"',
        f"version = {VERSION}",
    ]
    for name, value in asdict(fit.model).items():
        lines.append(f"{name} = {list(value) if isinstance(value, tuple) else value}")
    with atomic_path(path) as partial:
        partial.write_text("\n".join(lines) + "\n")


def _numbers(name: str, values: object) -> tuple[float, ...]:
    if not isinstance(values, list):
        raise InputError(f"{name} must be a list of numbers")
    return tuple(require_number(name, value) for value in values)

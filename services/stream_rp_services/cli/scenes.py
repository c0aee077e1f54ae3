"""The options that describe simulated strain, for `simulate` and for the daemon."""

import argparse
import math
from dataclasses import MISSING, fields
from typing import TYPE_CHECKING, Any, TypeVar

from stream_rp.errors import InputError
from stream_rp.settings import DETECTORS
from stream_rp_services.cli import config, options

if TYPE_CHECKING:
    from stream_rp.simulation.scene import Scene

T = TypeVar("T")
_EXAMPLES = {
    "--inject": "a signal: time=60,mass1=30,mass2=25,snr=15",
    "--glitch": "a sine-Gaussian: time=40,detector=H1,snr=500",
    "--drift": "a change of PSD: time=100,factor=10,below=60 or time=100,duration=300,psd=FILE",
    "--line": "a line that appears: time=100,frequency=73,amplitude=1e-22",
    "--gap": "a time without data: time=100,duration=20,detector=L1",
}


def add_event_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that put something into the noise."""
    for flag, example in _EXAMPLES.items():
        parser.add_argument(flag, action="append", metavar="KEY=VALUE,...", help=f"add {example}")


def scene(args: argparse.Namespace, psd: str | None, **given: Any) -> "Scene":
    """Return what to simulate."""
    from stream_rp.io.psds import load_curve
    from stream_rp.simulation.noise import Curve, Drift, Gap, Line
    from stream_rp.simulation.scene import Scene
    from stream_rp.simulation.signals import Glitch, Injection

    config.require_known("detector", args.detectors or [], DETECTORS)
    return options.from_args(
        Scene,
        args,
        curve=Curve(*load_curve(psd or options.DESIGN_PSD)),
        injections=[_parse(Injection, "--inject", text) for text in args.inject or []],
        glitches=[_parse(Glitch, "--glitch", text) for text in args.glitch or []],
        drifts=[_parse(Drift, "--drift", text) for text in args.drift or []],
        lines=[_parse(Line, "--line", text) for text in args.line or []],
        gaps=[_parse(Gap, "--gap", text) for text in args.gap or []],
        **given,
    )


def _parse(kind: type[T], flag: str, text: str) -> T:
    """Make a dataclass from ``key=value,key=value``."""
    known = {field.name: field for field in fields(kind)}  # type: ignore[arg-type]
    pairs = [[part.strip() for part in item.partition("=")[::2]] for item in text.split(",")]
    values: dict[str, Any] = {}
    try:
        config.require_known("key", (key for key, _ in pairs), known)
        for key, value in pairs:
            values[key] = value if known[key].type is str else float(value)
            if known[key].type is float and not math.isfinite(values[key]):
                raise InputError(f"{key} must be finite")
        needed = [
            key for key in known if known[key].default is MISSING and values.get(key, "") == ""
        ]
        if needed:
            raise InputError(f"it needs {' and '.join(needed)}")
        return kind(**values)
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}") from error

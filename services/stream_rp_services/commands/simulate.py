"""`stream-rp simulate`: write simulated strain as frames."""

import argparse
import math
from dataclasses import MISSING, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from stream_rp.errors import InputError
from stream_rp.settings import require_range
from stream_rp_services import config, display, options

if TYPE_CHECKING:
    from stream_rp.simulation.scene import Scene

T = TypeVar("T")
_DURATION_S = 128
_FRAME_S = 32
_EXAMPLES = {
    "--inject": "a signal: time=60,mass1=30,mass2=25,snr=15",
    "--glitch": "a sine-Gaussian: time=40,detector=H1,snr=500",
    "--drift": "a change of PSD: time=100,factor=10,below=60 or time=100,duration=300,psd=FILE",
    "--line": "a line that appears: time=100,frequency=73,amplitude=1e-22",
}


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser("simulate", help="write coloured noise with signals as frames")
    parser.description = "Write simulated strain as frames. Times count in seconds from --start."
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="the folder to write")
    add("--duration", type=int, metavar="SECONDS", help=f"length (default {_DURATION_S})")
    add("--frame-length", type=int, metavar="SECONDS", help=f"of a file (default {_FRAME_S})")
    add("--detectors", nargs="+", metavar="H1", help="(default H1 L1)")
    add("--start", dest="start_gps", type=int, metavar="GPS", help="(default 1400000000)")
    add("--rate", dest="rate_hz", type=int, metavar="HZ", help="sample rate (default 2048)")
    add("--psd", metavar="NAME_OR_FILE", help=f"{options.PSD_HELP} (default {options.DESIGN_PSD})")
    add("--seed", type=int, metavar="N", help="seed of the noise (default 0)")
    for flag, example in _EXAMPLES.items():
        add(flag, action="append", metavar="KEY=VALUE,...", help=f"add {example}")
    return parser


def run(args: argparse.Namespace) -> None:
    """Write the frames and the list of injections."""
    from stream_rp.simulation.frames import write_frames
    from stream_rp.simulation.scene import Simulator

    out = options.required(args, "out", "--out DIR")
    duration_s = _DURATION_S if args.duration is None else args.duration
    frame_s = _FRAME_S if args.frame_length is None else args.frame_length
    require_range("duration", duration_s, 1, 1e8)
    require_range("frame-length", frame_s, 1, 4096)
    scene = _scene(args)
    for injection in scene.injections:
        require_range("an injection's time, counted from --start,", injection.time, 0, duration_s)
    write_frames(Simulator(scene), out, duration_s, frame_s, display.progress)
    print(f"Wrote {duration_s} s of {', '.join(scene.detectors)} to {out}")


def _scene(args: argparse.Namespace) -> "Scene":
    from stream_rp.io.psd_text import load_curve
    from stream_rp.io.strain import DETECTORS
    from stream_rp.simulation.drift import Drift, Line
    from stream_rp.simulation.noise import Curve
    from stream_rp.simulation.scene import Scene
    from stream_rp.simulation.signals import Glitch, Injection

    config.require_known("detector", args.detectors or [], DETECTORS)
    return options.from_args(
        Scene,
        args,
        curve=Curve(*load_curve(args.psd or options.DESIGN_PSD)),
        injections=[_parse(Injection, "--inject", text) for text in args.inject or []],
        glitches=[_parse(Glitch, "--glitch", text) for text in args.glitch or []],
        drifts=[_parse(Drift, "--drift", text) for text in args.drift or []],
        lines=[_parse(Line, "--line", text) for text in args.line or []],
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

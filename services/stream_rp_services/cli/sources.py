"""The options that choose the daemon's source of strain, and that describe simulated strain."""

import argparse
import math
from dataclasses import MISSING, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from stream_rp.core.time import RATE_HZ, Segment, clip_segments
from stream_rp.errors import InputError
from stream_rp.settings import DETECTORS, require_range
from stream_rp_services.cli import config, inputs, options

if TYPE_CHECKING:
    from stream_rp.replay.archive import Archive
    from stream_rp.simulation.scene import Scene
    from stream_rp_services.ingest.sources import Source

T = TypeVar("T")
_EXAMPLES = {
    "--inject": "a signal: time=60,mass1=30,mass2=25,snr=15",
    "--glitch": "a sine-Gaussian: time=40,detector=H1,snr=500",
    "--drift": "a change of PSD: time=100,factor=10,below=60 or time=100,duration=300,psd=FILE",
    "--line": "a line that appears: time=100,frequency=73,amplitude=1e-22",
    "--gap": "a time without data: time=100,duration=20,detector=L1",
}
_KINDS = ("frames", "play", "simulate", "arrakis")
_FOREVER_S = 10**9


def add_source_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of all sources."""
    add = parser.add_argument
    add(
        "--frames", action="append", metavar="H1=DIR", help="watch a folder for a detector's frames"
    )
    add("--play", nargs="+", type=Path, metavar="FILE", help="play stored strain, and then stop")
    add(
        "--simulate", nargs="?", const=options.DESIGN_PSD, metavar="PSD", help="play Gaussian noise"
    )
    add("--arrakis", metavar="grpc://HOST:PORT", help="stream each --channel from this server")
    add("--speed", type=float, metavar="X", help="times real time at which to play (default 1)")
    add("--start", type=options.gps_time, metavar="GPS", help="play no earlier data")
    add("--end", type=options.gps_time, metavar="GPS", help="play no later data")
    add("--duration", type=int, metavar="SECONDS", help="simulate this long (default: no end)")
    add("--detectors", nargs="+", metavar="H1", help="use only these (to simulate: H1 L1)")
    add("--noise-seed", type=int, metavar="N", help="seed of the simulated noise (default 0)")
    add_event_options(parser)


def detectors(args: argparse.Namespace) -> list[str]:
    """Return the detectors that the source has. This checks its options."""
    given = [kind for kind in _KINDS if getattr(args, kind)]
    if len(given) != 1:
        raise InputError(
            f"{args.command} needs one source: --frames H1=DIR, --play, --simulate or --arrakis"
        )
    channels = inputs.channels(args)
    if args.frames:
        found = list(_folders(args))
    elif args.play:
        found = list(_archive(args).timelines)
    elif args.simulate:
        found = list(scene(args, args.simulate).detectors)
    elif not (found := list(channels.strain)):
        raise InputError("--arrakis needs each detector's strain channel, as in --channel H1:NAME")
    if args.frames or args.arrakis:
        channels.warn_of_unused(found)
    _speed(args)
    config.require_known("detector in the source", args.detectors or [], found)
    return sorted(args.detectors or found)


def open_source(args: argparse.Namespace, detector: str) -> "Source":
    """Return one detector's source."""
    from stream_rp_services.ingest.sources import Played

    if args.frames:
        from stream_rp_services.ingest.folder import Folder

        return Folder(detector, _folders(args)[detector], inputs.channels(args))
    if args.arrakis:
        from stream_rp_services.ingest.arrakis import Arrakis

        return Arrakis(detector, args.arrakis, inputs.channels(args))
    if args.play:
        archive = _archive(args)
        timeline = archive.timelines[detector]
        covered = clip_segments(timeline.segments, archive.segment)
        return Played(
            partial(timeline.block, within=archive.segment), archive.segment, covered, _speed(args)
        )
    from stream_rp.simulation.scene import Scene, Simulator

    start_gps = int(args.start or Scene.start_gps)
    simulated = scene(args, args.simulate, start_gps=start_gps, seed=args.noise_seed or 0)
    whole = Segment(start_gps * RATE_HZ, (start_gps + (args.duration or _FOREVER_S)) * RATE_HZ)
    return Played(partial(Simulator(simulated).block, detector), whole, [whole], _speed(args))


def _speed(args: argparse.Namespace) -> float:
    speed: float = 1.0 if args.speed is None else args.speed
    require_range("speed", speed, 0.01, float("inf"))
    return speed


def _archive(args: argparse.Namespace) -> "Archive":
    from stream_rp.io.strain import open_strain
    from stream_rp.replay.archive import Archive

    timelines = open_strain(
        args.play, inputs.channels(args), start_gps=args.start, end_gps=args.end
    )
    return Archive.between(timelines, args.start, args.end)


def _folders(args: argparse.Namespace) -> dict[str, Path]:
    folders: dict[str, Path] = {}
    for text in args.frames:
        detector, _, name = text.partition("=")
        if detector.upper() not in DETECTORS or not name:
            raise InputError(
                f"--frames {text}: expected DETECTOR=DIR, with one of {', '.join(DETECTORS)}"
            )
        if folders.setdefault(detector.upper(), Path(name)) != Path(name):
            raise InputError(f"--frames names two folders for {detector}")
        if Path(name).is_file():
            raise InputError(f"{name}: it is a file; --frames takes a folder, and --play files")
    return folders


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

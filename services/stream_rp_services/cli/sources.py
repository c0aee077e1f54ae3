"""The options that choose the daemon's source of strain, and that describe simulated strain."""

import argparse
import logging
import math
from contextlib import ExitStack, closing
from dataclasses import MISSING, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from stream_rp.api import inputs
from stream_rp.core.time import RATE_HZ, Segment, clip_segments
from stream_rp.errors import InputError
from stream_rp.io.toml import require_known
from stream_rp.settings import DETECTORS, require_range
from stream_rp_services.cli import options
from stream_rp_services.cli.options import integer, number
from stream_rp_services.cli.parser import Parser, along_with, without

if TYPE_CHECKING:
    from stream_rp.replay.archive import Archive
    from stream_rp.simulation.scene import Scene
    from stream_rp_services.ingest.sources import Source

_log = logging.getLogger(__name__)
T = TypeVar("T")

_KINDS = ("frames", "play", "simulate", "arrakis")
_EVENT_EXAMPLES = {
    "--inject": "a signal: time=60,mass1=30,mass2=25,snr=15",
    "--glitch": "a sine-Gaussian: time=40,detector=H1,snr=500",
    "--drift": "a change of PSD: time=100,factor=10,below=60 or time=100,duration=300,psd=FILE",
    "--line": "a line that appears: time=100,frequency=73,amplitude=1e-22",
    "--gap": "a time without data: time=100,duration=20,detector=L1",
}
_FOREVER_S = 10**9
"""Some 30 years, which stand for a simulation without an end."""
_LAST_GPS = 2**31 - 1
"""LAL counts GPS seconds in a signed 32-bit integer."""
_LARGEST_VALUE = 1e12
"""A choice: far beyond any event's time, mass or SNR, and far from overflow when squared."""


def add_source_options(parser: Parser) -> None:
    """Add the options of all sources. The command must also have those of channels and segments."""
    add = parser.add_argument
    add(
        "--frames", action="append", metavar="H1=DIR", help="watch a folder for a detector's frames"
    )
    add("--play", nargs="+", type=Path, metavar="FILE", help="play stored strain, and then stop")
    add(
        "--simulate", nargs="?", const=options.DESIGN_PSD, metavar="PSD", help="play Gaussian noise"
    )
    add("--arrakis", metavar="grpc://HOST:PORT", help="stream each --channel from this server")
    add("--speed", type=number, metavar="X", help="times real time at which to play (default 1)")
    add("--start", type=options.gps_time, metavar="GPS", help="play no earlier data")
    add("--end", type=options.gps_time, metavar="GPS", help="play no later data")
    add("--duration", type=integer, metavar="SECONDS", help="simulate this long (default: no end)")
    add("--detectors", nargs="+", metavar="H1", help="use only these (to simulate: H1 L1)")
    add("--noise-seed", type=integer, metavar="N", help="seed of the simulated noise (default 0)")
    add_event_options(parser)
    parser.rivals.append(set(_KINDS))
    parser.no_effect(without("--play", "--simulate"), "--speed", "--start")
    parser.no_effect(without("--play"), "--end")
    parser.no_effect(without("--simulate"), "--duration", "--noise-seed", *_EVENT_EXAMPLES)
    of_recorded_strain = ("--channel", "--state-channel", "--segments", "--vetoes", "--quality")
    parser.no_effect(along_with("--simulate"), "--dq-channel", *of_recorded_strain)


def add_event_options(parser: Parser) -> None:
    """Add the options that put something into simulated noise."""
    for flag, example in _EVENT_EXAMPLES.items():
        parser.add_argument(flag, action="append", metavar="KEY=VALUE,...", help=f"add {example}")


class Sources:
    """The strain that the options of `run` or `ingest` name. Making one checks them all."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        given = [f"--{kind}" for kind in _KINDS if getattr(args, kind)]
        if not given:
            choices = "--frames H1=DIR, --play, --simulate or --arrakis"
            raise InputError(f"{args.command} needs one source: {choices}")
        if len(given) > 1:
            raise InputError(f"{args.command} needs one source, but has {' and '.join(given)}")
        self._speed = 1.0 if args.speed is None else args.speed
        require_range("speed", self._speed, 0.01, math.inf)
        self._channels = inputs.channels(args)
        present = self._find_detectors()
        require_known("detector in the source", args.detectors or [], present)
        self.detectors = sorted(set(args.detectors or present))
        """Those that are to be searched."""
        self.finite = bool(args.play or (args.simulate and args.duration))
        """Whether the data come to an end."""

    @property
    def archive(self) -> "Archive | None":
        """The stored strain, if that is the source."""
        return self._archive if self._args.play else None

    def _find_detectors(self) -> list[str]:
        """Look into the source, keep what `open` needs, and return the source's detectors."""
        args = self._args
        if args.play:
            self._archive: Archive = inputs.archive(args, args.play, self._channels)
            return list(self._archive.timelines)
        if args.simulate:
            from stream_rp.simulation.scene import Simulator

            self._duration_s = _FOREVER_S if args.duration is None else args.duration
            simulated = scene(args, args.simulate, args.duration, seed=args.noise_seed or 0)
            self._simulator = Simulator(simulated)
            return list(simulated.detectors)
        self._folders = _folders(args.frames or [])
        present = list(self._folders if args.frames else self._channels.strain)
        if not present:
            raise InputError(
                "--arrakis needs each detector's strain channel, as in --channel H1:NAME"
            )
        self._channels.warn_of_unused(present)
        return present

    def open(self, detector: str, stack: ExitStack) -> "Source":
        """Return one detector's source. If it has a connection, `stack` ends that."""
        from stream_rp_services.ingest.sources import Played

        if self._args.frames:
            from stream_rp_services.ingest.folder import Folder

            return Folder(detector, self._folders[detector], self._channels)
        if self._args.arrakis:
            from stream_rp_services.ingest.arrakis import Arrakis

            stream = Arrakis(detector, self._args.arrakis, self._channels)
            return stack.enter_context(closing(stream))
        if self._args.play:
            whole = self._archive.segment
            timeline = self._archive.timelines[detector]
            covered = clip_segments(timeline.segments, whole)
            blocks = partial(timeline.block, within=whole)
            return Played(
                blocks,
                whole,
                covered,
                self._speed,
                self._archive.f_high_hz(detector),
                origin="injected" if self._archive.is_made_up else "stored",
                channel=min(timeline.channels),
            )
        start_gps = self._simulator.scene.start_gps
        whole = Segment(start_gps * RATE_HZ, (start_gps + self._duration_s) * RATE_HZ)
        simulated = partial(self._simulator.block, detector)
        return Played(simulated, whole, [whole], self._speed, origin="injected")


def _folders(texts: list[str]) -> dict[str, Path]:
    """Return each detector's folder, from options like ``H1=DIR``."""
    folders: dict[str, Path] = {}
    for text in texts:
        detector, _, name = text.partition("=")
        detector = detector.upper()
        if detector not in DETECTORS or not name:
            raise InputError(
                f"--frames {text}: expected DETECTOR=DIR, with one of {', '.join(DETECTORS)}"
            )
        folder = Path(name)
        if folders.setdefault(detector, folder) != folder:
            raise InputError(f"--frames names two folders for {detector}")
        if folder.is_file():
            raise InputError(f"{name}: it is a file; --frames takes a folder, and --play files")
    return folders


def scene(
    args: argparse.Namespace, psd: str | None, duration_s: int | None, *, seed: int
) -> "Scene":
    """Return what to simulate for `duration_s`, or without an end if that is None."""
    from stream_rp.io.psds import load_curve
    from stream_rp.simulation.noise import Curve, Drift, Gap, Line
    from stream_rp.simulation.scene import Scene
    from stream_rp.simulation.signals import Glitch, Injection

    detectors = list(dict.fromkeys(args.detectors or Scene.detectors))
    require_known("detector", detectors, DETECTORS)
    if psd and psd.partition("=")[0].upper() in DETECTORS and not Path(psd).exists():
        raise InputError(
            f"{psd}: a simulation starts with one PSD for all detectors; "
            "--drift time=-1,detector=H1,psd=FILE gives one of them another"
        )
    require_range("the noise's seed", seed, 0, math.inf)
    start_gps = Scene.start_gps if args.start is None else int(args.start)
    if args.start not in (None, start_gps):
        _log.warning("a simulation starts on a whole second, so --start is %d", start_gps)
    if duration_s is not None:
        require_range("duration", duration_s, 1, _LAST_GPS - start_gps)

    def events(kind: type[T], flag: str) -> list[T]:
        texts = getattr(args, flag.removeprefix("--")) or []
        return [parse_event(kind, flag, text, duration_s or _FOREVER_S) for text in texts]

    simulated = options.from_args(
        Scene,
        args,
        curve=Curve(*load_curve(psd or options.DESIGN_PSD)),
        detectors=detectors,
        start_gps=start_gps,
        seed=seed,
        injections=events(Injection, "--inject"),
        glitches=events(Glitch, "--glitch"),
        drifts=events(Drift, "--drift"),
        lines=events(Line, "--line"),
        gaps=events(Gap, "--gap"),
    )
    for line in simulated.lines:
        # Above the Nyquist frequency it would show at another one.
        require_range("a line's frequency", abs(line.frequency), 0, simulated.rate_hz / 2)
    return simulated


def parse_event(kind: type[T], flag: str, text: str, duration_s: int) -> T:
    """Make a simulated event from ``key=value,key=value``, and warn of what has no effect in it."""
    option = f"{flag} {text}"
    try:
        values = _key_values(kind, text, option)
        event = kind(**values)
    except InputError as error:
        raise InputError(f"{option}: {error}") from error
    for sentence in _idle_parts(flag, values, duration_s):
        _log.warning("%s: %s", option, sentence)
    return event


def _key_values(kind: type, text: str, option: str) -> dict[str, Any]:
    """Return values for the fields of a dataclass, which are numbers or text."""
    known = {field.name: field for field in fields(kind)}
    values: dict[str, Any] = {}
    for item in text.split(","):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            require_known("key", [key] if key.isidentifier() else [], known)
            raise InputError(
                f"{item!r} is not KEY=VALUE (a comma separates, and is no decimal point)"
            )
        require_known("key", [key], known)
        parsed = value if known[key].type is str else _finite(key, value)
        if key in values and values[key] != parsed:
            _log.warning("%s: %s is given more than once: %s is used", option, key, value)
        values[key] = parsed
    required = [key for key, field in known.items() if field.default is MISSING]
    if lacking := [key for key in required if values.get(key, "") == ""]:
        raise InputError(f"it needs {' and '.join(lacking)}")
    return values


def _finite(key: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"{key} must be a number, not {text!r}") from None
    if not abs(value) <= _LARGEST_VALUE:
        raise InputError(f"{key} must be finite, and at most {_LARGEST_VALUE:g} in size")
    return value


def _idle_parts(flag: str, values: dict[str, Any], duration_s: int) -> list[str]:
    """Say what, of an event's values, leaves no mark on the strain."""
    sentences = []
    # A drift or a line lasts, so one that began before the start is there throughout.
    lasts_s = math.inf if flag in ("--drift", "--line") else values.get("duration", 0)
    if values["time"] >= duration_s or values["time"] + lasts_s < 0:
        sentences.append(f"it lies outside the simulated time, 0 to {duration_s} s from --start")
    if flag == "--gap" and values["duration"] <= 0:
        sentences.append("it has no effect, since its duration is not positive")
    if flag == "--inject" and "snr" in values and values.get("distance"):
        sentences.append("snr has no effect with distance")
    if flag == "--drift" and "factor" not in values:
        if not values.get("psd"):
            sentences.append("it has no effect without factor or psd")
        elif "below" in values:
            sentences.append("below has no effect without factor")
    return sentences

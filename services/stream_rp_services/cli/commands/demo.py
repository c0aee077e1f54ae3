"""`stream-rp demo`: simulate two detectors, search them, and compare with what was put in."""

import argparse
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_rp.core.parallel import thread_map
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.io.layout import REPORT, SUMMARY
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp_services.bus.address import dashboard_password
from stream_rp_services.cli import display, options
from stream_rp_services.cli.commands import run
from stream_rp_services.cli.parser import Command, Parser, Switch, without
from stream_rp_services.cli.progress import progress

if TYPE_CHECKING:
    from stream_rp.bank.table import Bank
    from stream_rp.replay.identity import SearchIdentity
    from stream_rp.replay.inputs import Inputs
    from stream_rp.significance.record import Record
    from stream_rp.simulation.scene import Scene

DEFAULT_OUT = Path("stream-rp-demo")
_DURATION_S = 96
_LIVE_S = 3600
_PAUSE_S = 16
"""Between two hours in one folder. summary.json may end some seconds before the search did."""
_OF_LIVE = ("--http", "--speed", "--broker-port", "--dashboard-password-file", "--open-dashboard")
_STARS = {"mass1": 1.45, "mass2": 1.35}
_STARS_CHIRP_MASSES = (1.2, 1.235)
_LOWEST_CHIRP_MASS = 7
_LIVE_LOWEST_CHIRP_MASS = 15
"""The demos keep the default bank's heavier templates, and those around their neutron stars. The
search then starts within seconds."""


def _add_options(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"results (default {DEFAULT_OUT})")
    options.add_overwrite(parser)
    parser.add_argument(
        "--live",
        action=Switch,
        help="run the real services on simulated strain instead, with the dashboard",
    )
    parser.add_argument("--http", metavar="HOST:PORT", help="the dashboard's address, with --live")
    parser.add_argument(
        "--speed", type=options.number, metavar="X", help="times real time, with --live"
    )
    parser.add_argument(
        "--broker-port", type=options.integer, metavar="PORT", help="the bus, with --live"
    )
    options.add_dashboard_password(parser)
    options.add_threads(parser)
    parser.no_effect(without("--live"), *_OF_LIVE)


def _run(args: argparse.Namespace) -> None:
    """Run the demonstration."""
    out = args.out or DEFAULT_OUT
    if args.live:
        _live(args, out)
    else:
        _replay(args, out)


def _bank(lowest_chirp_mass: float) -> "Bank":
    from stream_rp.bank.table import chirp_mass
    from stream_rp.io.banks import built_in_bank

    bank = built_in_bank("default")
    chirps = chirp_mass(bank.mass1, bank.mass2)
    low, high = _STARS_CHIRP_MASSES
    return bank.take((chirps > lowest_chirp_mass) | ((low < chirps) & (chirps < high)))


def _live_folder(out: Path) -> tuple[Path, int]:
    """Return the daemon's folder, and the GPS time at which its next hour begins.

    An earlier demo's folder is kept, so that the addresses of its candidates go on working. That
    demo may have been played faster than the clock runs.
    """
    import lal

    from stream_rp.results.reader import read_json

    now_gps = int(lal.GPSTimeNow())
    folder = max(out.glob("live-[0-9]*/"), default=out / f"live-{now_gps}")
    if not (folder / SUMMARY).exists():
        return folder, now_gps
    _, end_gps = read_json(folder / SUMMARY)["gps_span"]
    return folder, max(now_gps, math.ceil(end_gps) + _PAUSE_S)


def _live(args: argparse.Namespace, out: Path) -> None:
    """Play an hour with a signal every 20 s, a glitch, and a rise of H1's noise after a minute.

    Every sixth signal is a pair of neutron stars.
    """
    import numpy as np

    from stream_rp.io.atomic import atomic_path
    from stream_rp.io.banks import write_bank
    from stream_rp_services.dashboard.password import refuse_if_exposed

    refuse_if_exposed(args.http, dashboard_password(args), is_open=bool(args.open_dashboard))
    out, start_gps = _live_folder(out)
    is_new = not (out / "bank.hdf").exists()
    if is_new:
        with atomic_path(out / "bank.hdf") as path:
            write_bank(path, _bank(_LIVE_LOWEST_CHIRP_MASS), {})
    flags = [
        "--simulate",
        f"--start={start_gps}",
        f"--duration={_LIVE_S}",
        f"--noise-seed={0 if is_new else start_gps}",
        f"--out={out}",
        f"--bank={out / 'bank.hdf'}",
        f"--psd={options.DESIGN_PSD}",
        "--drift=time=60,factor=6,below=60,detector=H1",
        "--glitch=time=45,detector=L1,snr=600",
    ]
    ranges = {
        "mass1": (25, 70),
        "mass2": (18, 25),
        "snr": (14, 30),
        "ra": (0, 6.28),
        "dec": (-1, 1),
    }
    rng = np.random.default_rng(0)
    for time_s in range(12, _LIVE_S, 20):
        drawn = {key: rng.uniform(low, high) for key, (low, high) in ranges.items()}
        if time_s % 120 == 52:
            drawn |= _STARS
        flags.append(f"--inject=time={time_s},{','.join(f'{k}={v:g}' for k, v in drawn.items())}")
    parser = run.COMMAND.declare(Parser())
    live = parser.parse_args(flags)
    for flag in (*_OF_LIVE, "--threads", "--overwrite"):
        name = flag.removeprefix("--").replace("-", "_")
        setattr(live, name, getattr(args, name))
    parser.warn_of_unused(live)
    print("Simulating H1 and L1, with a signal every 20 s. Ctrl-C stops it.", flush=True)
    live.run(live)


def _replay(args: argparse.Namespace, out: Path) -> None:
    from stream_rp.replay.identity import SearchIdentity, claim_for_replay
    from stream_rp.replay.inputs import Inputs
    from stream_rp.stages.refactorizer import InitialFactors

    initial = InitialFactors(_bank(_LOWEST_CHIRP_MASS), FactorSettings())
    inputs = Inputs(initial, bank_name="part of the default one")
    identity = SearchIdentity.of("demo", inputs)
    overwrite = bool(args.overwrite)
    with claim_for_replay(out, identity, overwrite=overwrite, is_default=args.out is None) as own:
        _simulate_and_search(own, inputs, identity, options.threads(args))


def _simulate_and_search(
    out: Path, inputs: "Inputs", identity: "SearchIdentity", threads: int
) -> None:
    from stream_rp.io.psds import load_curve
    from stream_rp.io.strain import Channels
    from stream_rp.replay.archive import Archive
    from stream_rp.replay.run import replay
    from stream_rp.report.bank import bank_text
    from stream_rp.significance.record import by_significance
    from stream_rp.simulation.noise import Curve
    from stream_rp.simulation.scene import Scene, Simulator, write_frames
    from stream_rp.simulation.signals import Glitch, Injection

    scene = Scene(
        Curve(*load_curve(options.DESIGN_PSD)),
        injections=(
            Injection(time=24.3, mass1=36, mass2=29, distance=2000),
            Injection(time=51.7, mass1=14, mass2=7.5, spin1z=0.4, distance=1450, ra=4.0, dec=-0.3),
            Injection(time=77.0, mass1=95, mass2=70, spin1z=-0.3, distance=4300, inclination=0.8),
            Injection(time=88.6, distance=130, ra=2.5, dec=0.2, **_STARS),  # type: ignore[arg-type]
        ),
        glitches=(Glitch(time=49.2, detector="L1", snr=800),),
    )
    print(f"Simulating {_DURATION_S} s of H1 and L1, with four signals and a glitch.", flush=True)
    injections = write_frames(Simulator(scene), out / "frames", _DURATION_S, _DURATION_S)
    bank = inputs.initial.bank
    print(f"Searching with {len(bank)} templates of the default bank.", flush=True)
    archive = Archive.open([out / "frames"], Channels(), None, None)
    with thread_map(threads) as mapper:
        outcome = replay(archive, inputs, out, identity=identity, mapper=mapper, progress=progress)
    candidates = sorted(outcome.events, key=by_significance)
    recovery = _recovery(scene, candidates)
    print(f"\n{display.candidate_table(candidates, scene.detectors)}")
    print(f"\n{_comparison(injections, recovery)}\n")
    for name, livetime in outcome.summary["detectors"].items():
        for start, end in livetime["gates"]:
            print(f"{name} was gated from {start:.2f} to {end:.2f}.")
    replace(outcome.report, injections=recovery).write(out, bank_text(bank, inputs.bank_name))
    print(f"Frames and results are in {out}\nReport: {(out / REPORT).resolve().as_uri()}")


def _recovery(scene: "Scene", candidates: Sequence["Record"]) -> dict[str, Any]:
    """Match the candidates with the signals, of which the search was not told."""
    from stream_rp.results.found_missed import FoundMissed

    signals = [replace(one, time=scene.start_gps + one.time) for one in scene.injections]
    matcher = FoundMissed(signals)
    start = scene.start_gps * RATE_HZ
    matcher.add_data([Segment(start, start + _DURATION_S * RATE_HZ)])
    for candidate in candidates:
        matcher.add_candidate(candidate)
    return matcher.report(SearchSettings.far_threshold_hz)


def _comparison(injections: Sequence[Mapping[str, Any]], recovery: Mapping[str, Any]) -> str:
    recovered = {found["row"]: found["network_snr"] for found in recovery["found"]}
    rows = []
    for row, injection in enumerate(injections):
        masses = f"{injection['mass1']:g} + {injection['mass2']:g}"
        verdict = ["found", f"{recovered[row]:.1f}"] if row in recovered else ["missed", "-"]
        rows.append([f"{injection['gps_time']:.3f}", masses, f"{injection['snr']:.1f}", *verdict])
    return display.table(["injected at", "masses", "optimal SNR", "result", "recovered SNR"], rows)


COMMAND = Command(
    name="demo",
    summary="simulate signals in noise, and find them",
    description="Simulate four signals and a glitch, and search for them. Works offline.",
    add_options=_add_options,
    run=_run,
)

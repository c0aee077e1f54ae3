"""`stream-rp demo`: simulate two detectors, search them, and compare with what was put in."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stream_rp.parallel import thread_map
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp_services import display, options

DEFAULT_OUT = Path("stream-rp-demo")
_DURATION_S = 96
_FOUND_WITHIN_S = 0.1


def add_parser(subparsers: options.Subparsers) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = subparsers.add_parser("demo", help="simulate signals in noise, and find them")
    parser.description = "Simulate three signals and a glitch, and search for them. Works offline."
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"results (default {DEFAULT_OUT})")
    parser.add_argument("--threads", type=int, metavar="N", help="threads (default: all cores)")
    return parser


def run(args: argparse.Namespace) -> None:
    """Run the demonstration."""
    from stream_rp.archive import Archive
    from stream_rp.io.banks import load_bank
    from stream_rp.io.psd_text import load_curve
    from stream_rp.io.strain import open_strain
    from stream_rp.replay import Recipe, replay
    from stream_rp.simulation.frames import write_frames
    from stream_rp.simulation.noise import Curve
    from stream_rp.simulation.scene import Scene, Simulator
    from stream_rp.simulation.signals import Glitch, Injection

    out = args.out or DEFAULT_OUT
    scene = Scene(
        Curve(*load_curve(options.DESIGN_PSD)),
        injections=(
            Injection(time=24.3, mass1=36, mass2=29, snr=24),
            Injection(time=51.7, mass1=14, mass2=7.5, spin1z=0.4, snr=14, ra=4.0, dec=-0.3),
            Injection(time=77.0, mass1=95, mass2=70, spin1z=-0.3, snr=16, inclination=0.8),
        ),
        glitches=(Glitch(time=49.2, detector="L1", snr=800),),
    )
    print(f"Simulating {_DURATION_S} s of H1 and L1, with three signals and a glitch.", flush=True)
    injections = write_frames(Simulator(scene), out / "frames", _DURATION_S, _DURATION_S)
    recipe = Recipe(load_bank(None), FactorSettings())
    print(f"Searching with the default bank of {len(recipe.bank)} templates.", flush=True)
    archive = Archive.between(open_strain([out / "frames"], {}), None, None)
    with thread_map(options.threads(args)) as mapper:
        outcome = replay(
            archive, recipe, SearchSettings(), out, mapper=mapper, progress=display.progress
        )
    print(f"\n{display.candidate_table(outcome.events, scene.detectors)}")
    print(f"\n{_comparison(injections, outcome.events)}\n")
    for name, account in outcome.summary["detectors"].items():
        for start, end in account["gates"]:
            print(f"{name} was gated from {start:.2f} to {end:.2f}.")
    print(f"Frames and results are in {out}")


def _comparison(
    injections: Sequence[Mapping[str, Any]], events: Sequence[Mapping[str, Any]]
) -> str:
    rows = []
    for injection in injections:
        near = [e for e in events if abs(e["gps_time"] - injection["gps_time"]) < _FOUND_WITHIN_S]
        masses = f"{injection['mass1']:g} + {injection['mass2']:g}"
        verdict = ["found", f"{near[0]['network_snr']:.1f}"] if near else ["missed", "-"]
        rows.append([f"{injection['gps_time']:.3f}", masses, f"{injection['snr']:.1f}", *verdict])
    return display.table(["injected at", "masses", "optimal SNR", "result", "recovered SNR"], rows)

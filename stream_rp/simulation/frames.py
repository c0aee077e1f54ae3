"""A simulation written to disk as frame files, with a list of what was injected."""

import json
from pathlib import Path
from typing import Any

from stream_rp.clock import RATE_HZ, Span
from stream_rp.io.atomic import atomic_path
from stream_rp.io.strain_gwf import write_frame
from stream_rp.parallel import Progress, silent
from stream_rp.simulation.scene import Simulator

SCHEMA = 1


def write_frames(
    simulator: Simulator, folder: Path, duration_s: int, frame_s: int, progress: Progress = silent
) -> list[dict[str, Any]]:
    """Write ``folder/H1/H-H1_SIM-START-LENGTH.gwf`` and so on, and return the injections."""
    scene = simulator.scene
    end = scene.start_gps + duration_s
    starts = range(scene.start_gps, end, frame_s)
    for start in progress(starts, len(starts), "simulating"):
        length = min(frame_s, end - start)
        for detector in scene.detectors:
            block = simulator.block(detector, Span(start * RATE_HZ, (start + length) * RATE_HZ))
            name = f"{detector[0]}-{detector}_SIM-{start}-{length}.gwf"
            with atomic_path(folder / detector / name) as path:
                write_frame(path, f"{detector}:SIM-STRAIN", start, scene.rate_hz, block.data)
    injections = [simulator.truth(injection) for injection in scene.injections]
    with atomic_path(folder / "injections.json") as path:
        text = json.dumps({"schema": SCHEMA, "injections": injections}, indent=2)
        path.write_text(text + "\n", encoding="utf-8")
    return injections

"""Templates that one core carries in real time: the whole replay loop beside PyCBC Live.

The two take turns within one run, so that both see the same machine. Ours has its defaults and
two detectors, and the count is for each.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from common import DATA, DESIGN, cached_factors, report, use_one_core

use_one_core()

import numpy as np

from pycbc_live import PycbcLive
from stream_rp.core.parallel import thread_map
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_curve
from stream_rp.io.strain import open_strain
from stream_rp.replay.archive import Archive
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.run import replay
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene, Simulator, write_frames
from stream_rp.stages.refactorizer import InitialFactors

SAMPLES = {"3ogc_bns": 512, "nsbh_slice": 2048, "3ogc_bbh2": 2048, "pycbc_live_template_bank": 512}
THRESHOLD = 4.5  # The peer's.
SITES = ("H1", "L1")
WARM_UP_S = 192  # Until most templates are full of data, fewer triggers need measuring.
ROUND_S, ROUNDS = 16, 5


def in_turns(archive, factors, peers, out):
    """Replay, pausing after each round for the peers. Return all speeds in each round."""
    speeds = []

    def pace(strides, work):
        began = None
        for number, stride in enumerate(strides):
            if number >= WARM_UP_S and (number - WARM_UP_S) % ROUND_S == 0:
                if began is not None:
                    ours = len(SITES) * len(factors.bank) * ROUND_S / (time.perf_counter() - began)
                    speeds.append((ours, *(peer.templates_in_real_time() for peer in peers)))
                began = time.perf_counter()
            yield stride

    replay(archive, Inputs(InitialFactors.of(factors)), out / "timed", progress=pace)
    return np.array(speeds)


def working_memory(archive, factors, out):
    """Return the peak of what a replay allocates besides its factors."""
    tracemalloc.start()
    replay(archive, Inputs(InitialFactors.of(factors)), out / "traced")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(name, folder):
    bank = load_bank(DATA / "banks" / f"{name}.hdf")
    factors = cached_factors(bank)
    rows = np.random.default_rng(0).choice(len(bank), SAMPLES[name], replace=False)
    peer = PycbcLive(factors.bank.take(rows), folder, 8, THRESHOLD)
    hasty = PycbcLive(factors.bank.take(rows), folder, 1, THRESHOLD, [peer.backend])
    timelines = open_strain([folder / site for site in SITES])
    speeds = in_turns(
        Archive.between(timelines, None, None), factors, (peer, hasty), folder / "out"
    )
    ratios = speeds[:, 0] / speeds[:, 1]
    first = Archive.between(timelines, None, Scene.start_gps + 40)
    stored = sum(group.nbytes for group in factors.groups)
    return [
        name,
        f"{np.median(speeds[:, 0]):,.0f}",
        f"{np.median(speeds[:, 1]):,.0f} ({peer.backend})",
        f"{np.median(ratios):.1f} ({ratios.min():.1f}-{ratios.max():.1f})",
        f"{np.median(speeds[:, 2]):,.0f}",
        f"{np.median(speeds[:, 0] / speeds[:, 2]):.0f}",
        f"{stored / len(bank):.0f}",
        f"{(stored + working_memory(first, factors, folder / 'out')) / len(bank):.0f}",
    ]


def main():
    with tempfile.TemporaryDirectory() as name, thread_map(1):
        folder = Path(name)
        simulator = Simulator(Scene(Curve(*load_curve(DESIGN)), SITES))
        write_frames(simulator, folder, WARM_UP_S + ROUNDS * ROUND_S, 32)
        rows = [measure(name, folder) for name in sys.argv[1:] or SAMPLES]
    header = "bank|ours, 1 s|PyCBC Live, 8 s|ratio (range)|PyCBC Live, 1 s|ratio"
    header += "|factor B/template|peak B/template"
    report("Real-time templates on one core", header.split("|"), rows)


if __name__ == "__main__":
    main()

"""A simulated observing run, searched in pieces by `stream-rp replay` and joined by `catalog`.

The strain has gaps, drift, real glitches that the glitch model's fit did not see, and mergers at
a thousand times the real rate. The search is told neither the mergers nor their rate. So many
signals' posteriors would lead the cost, and are left out. One further piece has no mergers and
the default options, and gives the cost of real data.

A piece's strain is deleted once it is searched. After an interruption, give the same command again.
With more or fewer --hours, it keeps the whole pieces that it has.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import observing_run_checks as checks
from common import ROOT, command, report
from observing_run_strain import BLOCK_S, START_GPS, Run, kind_of
from scenes import o3_asd
from stream_rp.io.atomic import atomic_path
from stream_rp.replay.margins import AFTER_S
from stream_rp.replay.stream import LEAD_IN_S
from verdict import conclude

DAY_S = 86400
OVERLAP_S = 64
"""Each piece begins so long before the last one's end. The catalogue must count that once."""
O3_DAYS = 250
"""Of each detector. O3 lasted 330 days, and each observed for about 76% of them."""


def measured(log, *arguments):
    """Run `stream-rp`, and return its CPU time and peak memory. It prints to the file `log`."""
    with log.open("a") as file:
        process = subprocess.Popen(command(*arguments), stdout=file, stderr=file)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"stream-rp {arguments[0]} has failed:\n{log.read_text()[-2000:]}")
    return {"cpu_s": usage.ru_utime + usage.ru_stime, "peak_gb": usage.ru_maxrss * 1024 / 1e9}


def save(path, content):
    with atomic_path(path) as partial_path:
        partial_path.write_text(json.dumps(content))


def size_gb(folder):
    """Return the size of a folder's files. A catalogue's hard links to chunks take no room."""
    files = [path.stat() for path in folder.rglob("*") if path.is_file()]
    return sum(own.st_size for own in files if own.st_nlink == 1) / 1e9


def prepare(run, args):
    """Write the population and the factors, unless the folder has those of the same run."""
    options = {name: getattr(args, name) for name in ("bank", "piece", "lead_in")}
    settings = json.loads(json.dumps(asdict(run) | options))
    stored = args.work / "run.json"
    if stored.exists():
        if (earlier := json.loads(stored.read_text())) != settings:
            sys.exit(f"{args.work} holds another run, {earlier}: give another --work")
        return
    args.work.mkdir(parents=True, exist_ok=True)
    lines = [f"evolution = {run.population.evolution}"]
    for number, sources in enumerate(run.population.sources):
        values = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(sources).items()}
        lines += [f"[kind{number}]", *(f"{key} = {value}" for key, value in values.items())]
    (args.work / "population.toml").write_text("\n".join(lines) + "\n")
    psd = np.column_stack([np.arange(len(o3_asd(8))) / 8, o3_asd(8) ** 2])
    np.savetxt(args.work / "psd.txt", psd[psd[:, 1] > 0])
    factors = "--psd", args.work / "psd.txt", "--out", args.work / "factors.hdf"
    measured(args.work / "factorize.log", "factorize", args.bank, *factors, "--threads", args.jobs)
    save(stored, settings)


def search_piece(args, run, start_s, end_s):
    """Simulate and search one piece, unless that is done. Return its folder and its costs."""
    work = args.work
    folder = work / f"{'piece' if run.rate_factor else 'quiet'}-{start_s}-{end_s}"
    strain, out, done = folder / "strain", folder / "out", folder / "costs.json"
    if not done.exists():
        began = time.process_time()
        first_s = max(0, start_s - OVERLAP_S)
        run.write_strain(strain, max(0, first_s - args.lead_in), end_s + AFTER_S)
        costs = {"simulation_s": time.process_time() - began, "strain_gb": size_gb(strain)}
        # What a replay had used before it was killed is not known.
        costs["is_whole"] = not out.exists()
        inputs = "--factors", work / "factors.hdf", "--population", work / "population.toml"
        times = "--start", START_GPS + first_s, "--end", START_GPS + end_s
        options = *inputs, *times, "--threads", 1, "--no-report", "--out", out
        options += ("--no-posteriors",) if run.rate_factor else ()
        costs |= measured(folder / "replay.log", "replay", *sorted(strain.glob("SIM-*")), *options)
        detectors = json.loads((out / "summary.json").read_text())["detectors"].values()
        costs["searched_s"] = sum(own["analysed_seconds"] for own in detectors) / len(run.detectors)
        save(done, costs | {"results_gb": size_gb(out)})
        print(f"{folder.name} took {costs['cpu_s']:.0f} s", file=sys.stderr, flush=True)
    if strain.exists():
        shutil.rmtree(strain)
    return out, json.loads(done.read_text())


def pieces_of(run, length_s, piece_s):
    """Return each piece's start and end. One in which no detector is on for a minute is none."""
    edges = [*range(0, length_s, piece_s), length_s]
    locks = [lock for name in run.detectors for lock in run.locks(name, length_s)]
    return [
        (start_s, end_s)
        for start_s, end_s in pairwise(edges)
        if any(min(end_s, lock[1]) - max(start_s, lock[0]) >= 60 for lock in locks)
    ]


def show_costs(run, args, pieces, quiet, joining):
    """Print the costs of a day in which all detectors are on. Each has its replays' starts."""

    def row(title, costs):
        days = sum(own["searched_s"] for own in costs) / DAY_S
        hours = sum(own["cpu_s"] for own in costs) / 3600 / days
        disk_gb = sum(own["results_gb"] for own in costs) / days
        peak_gb = max(own["peak_gb"] for own in costs)
        figures = hours, disk_gb, peak_gb, O3_DAYS * hours, O3_DAYS * disk_gb
        return [title, f"{24 * days:.2f}", *(f"{float(f'{own:.3g}'):g}" for own in figures)]

    joining |= {"searched_s": sum(own["searched_s"] for own in pieces)}
    whole = [own for own in pieces if own["is_whole"]]
    kinds = {
        "replays without mergers": [own for own in quiet if own["is_whole"]],
        f"replays at {run.rate_factor:g} times the rate": whole,
        "catalog of those": [joining],
    }
    header = ["", "hours searched", "CPU hours a day", "GB a day", "peak GB"]
    report(
        f"Costs with {', '.join(run.detectors)} and the bank {args.bank}",
        [*header, "CPU hours for O3", "GB for O3"],
        [row(title, costs) for title, costs in kinds.items() if costs],
    )
    simulation_s, search_s = (sum(own[key] for own in pieces) for key in ("simulation_s", "cpu_s"))
    strain_gb = args.jobs * max(own["strain_gb"] for own in pieces)
    print(f"The pieces with mergers took {search_s:.0f} s of CPU, and their catalogue ", end="")
    print(f"{joining['cpu_s']:.0f} s. Simulating them took {simulation_s:.0f} s more.")
    print(f"At most {strain_gb:.2g} GB of strain were on disk. The table leaves the strain out.")


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=168, help="the run's length (a week)")
    parser.add_argument(
        "--all-sources", action="store_true", help="add V1 and neutron stars, with the default bank"
    )
    parser.add_argument("--bank", help="in place of bbh, or of the default bank")
    parser.add_argument("--rate-factor", type=float, default=1000, help="on the real rate")
    parser.add_argument("--piece", type=int, default=4 * 3600, help="its length in seconds")
    parser.add_argument("--lead-in", type=int, default=LEAD_IN_S, help="seconds before a piece")
    parser.add_argument("--quiet", type=int, default=BLOCK_S, help="seconds without mergers, or 0")
    parser.add_argument("--jobs", type=int, default=2, help="the replays at a time")
    parser.add_argument("--seed", type=int, default=2, help="1 is for development")
    parser.add_argument("--work", type=Path, default=ROOT / "build" / "observing-run")
    args = parser.parse_args()
    if min(3600 * args.hours, args.piece, args.quiet or 60) < 60:
        parser.error("--hours, --piece and --quiet must each be a minute or more")
    if args.rate_factor <= 0:
        parser.error("--rate-factor must be above 0")
    args.bank = args.bank or ("default" if args.all_sources else "bbh")
    return args


def main():
    args = arguments()
    detectors = ("H1", "L1", "V1") if args.all_sources else ("H1", "L1")
    run = Run(detectors, args.all_sources, args.rate_factor, args.seed)
    length_s = round(3600 * args.hours)
    prepare(run, args)

    quiet = [(replace(run, rate_factor=0), 0, args.quiet)] if args.quiet else []
    tasks = [*quiet, *((run, *span) for span in pieces_of(run, length_s, args.piece))]
    with ProcessPoolExecutor(args.jobs) as pool:
        searched = pool.map(partial(search_piece, args), *zip(*tasks, strict=True))
        outs, costs = zip(*searched, strict=True)

    catalogue = args.work / "catalogue"
    options = "--out", catalogue, "--overwrite"
    joining = measured(args.work / "catalog.log", "catalog", *outs[len(quiet) :], *options)
    joining["results_gb"] = size_gb(catalogue)

    locks = {name: START_GPS + np.array(run.locks(name, length_s)) for name in detectors}
    mergers = run.mergers(0, length_s)
    mergers_gps = START_GPS + np.array([own.time for own in mergers])
    kinds = np.array([kind_of(own) for own in mergers])
    checks.judge_catalogue(catalogue, locks, mergers_gps, kinds, run.rate_factor)
    show_costs(run, args, costs[len(quiet) :], costs[: len(quiet)], joining)
    print(f"The report is {catalogue / 'report.html'}")


if __name__ == "__main__":
    main()
    conclude()

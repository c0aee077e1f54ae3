"""Sensitive volume beside the real PyCBC Live, on the same frames and with the same bank.

    python benchmarks/sensitivity.py bbh-glitchy bbh-gaussian --commit 6bacea3

Seed 1 is for development. Seed 2 is held out: run it to judge a finished change, and tune nothing
on it. `scenes.py` makes the strain, `peer.py` runs PyCBC Live, and `volume.py` has the rule.

Each search finds an injection if a candidate at its time ranks above a threshold, which comes from
that search's own time slides. Signals would fill those slides, at one every 17 s. So stream-rp's
come from a second replay of the same noise without injections, and PyCBC Live's from the chunks
without a merger. Both of our replays start cold and are told nothing of the injections. Only the
command line and the documented files are used, so other commits can be measured.

Finished steps are kept in `--work`, and the same command goes on after an interruption. PyCBC
Live's results are kept in `peer_results/`, and it runs again only if their checksums fail.
"""

import argparse
import hashlib
import itertools
import json
import os
import resource
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import peer
import scenes
import volume
from common import ROOT, command, report
from scenes import LIGO, POPULATIONS, Scene
from volume import Result

DEVELOPMENT_SEED = 1
HELD_OUT_SEED = 2
RATES_HZ = {"1/10 min": 1 / 600, "1/hour": 1 / 3600, "1/day": 1 / 86400}
NETWORKS = {"HL": LIGO, "H": ("H1",), "HLV": (*LIGO, "V1")}
PEER = "PyCBC Live"
_TRAINING_S = 1024
_QUICK = {"injections": 8, "thinning": 8, "training_s": 256}
_PUBLISHED_HZ = 0.1
"""The rate down to which we publish. It changes no ranking. At the default of one a minute, the
injections in a replay's own background could keep fainter ones out of events.jsonl."""


@dataclass(frozen=True)
class Version:
    """A source tree of stream-rp."""

    label: str
    root: Path
    checksum: str
    options: tuple[str, ...] = ()


def version_at(root, label):
    """Return the tree in `root`, with a checksum of its source."""
    source = hashlib.sha256()
    for path in sorted([*root.glob("stream_rp/**/*"), *root.glob("services/stream_rp_*/**/*")]):
        if path.is_file() and "__pycache__" not in path.parts:
            source.update(path.read_bytes())
    return Version(label, root, source.hexdigest()[:16])


def unpack_commit(commit, work):
    """Unpack a commit of this repository under `work`."""
    git = ["git", "-C", ROOT]
    name = subprocess.check_output([*git, "rev-parse", f"{commit}^{{commit}}"], text=True).strip()
    root = work / "commits" / name
    if not root.exists():
        unfinished = root.with_suffix(".unfinished")
        unfinished.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output([*git, "archive", name])
        subprocess.run(["tar", "-x", "-C", unfinished], input=archive, check=True)
        unfinished.rename(root)
    return version_at(root, commit)


def write_json(path, content):
    """Write a file whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".unfinished")
    unfinished.write_text(json.dumps(content) + "\n")
    unfinished.rename(path)


def data_folder(scene, work):
    """Return the folder of a scene's frames. It changes with the code that makes them."""
    modules = (scenes, scenes.glitches, scenes.real_glitches)
    code = [Path(module.__file__).read_text() for module in modules]
    return work / f"{scene.name}-{scenes.digest([asdict(scene), scene.bank().tolist(), code])}"


def make_frames(scene, detector, folder):
    """Write a detector's frames unless they are there, and return their fingerprint."""
    path = folder / f"{detector}.json"
    if not path.exists():
        write_json(path, scenes.write_detector(scene, detector, folder))
    return json.loads(path.read_text())


def replay(scene, tree, detectors, strain, data):
    """Run `stream-rp replay` on the `noise` or `injected` strain, and return its output folder."""
    out = data / f"{tree.checksum}-{''.join(detectors)}-{strain}"
    if out.exists():
        return out
    unfinished = out.with_suffix(".unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    arguments = [
        *(data / strain / name for name in detectors),
        *("--bank", data / "bank.hdf", "--f-lower", POPULATIONS[scene.population].f_lower_hz),
        *("--threads", 1, "--no-report", "--out", unfinished, *tree.options),
    ]
    if strain == "injected":
        arguments += ["--far-threshold", _PUBLISHED_HZ]
    environment = os.environ | {"PYTHONPATH": f"{tree.root}{os.pathsep}{tree.root / 'services'}"}
    log = out.with_suffix(".log")
    with log.open("w") as file:
        ended = subprocess.run(
            command("replay", *arguments), env=environment, cwd=tree.root, stdout=file, stderr=file
        )
    if ended.returncode:
        raise RuntimeError(f"stream-rp replay failed: see {log}")
    unfinished.rename(out)
    return out


def read_background(out, detectors):
    """Return a replay's rising rankings, and the rate of noise at or above each."""
    network = ",".join(detectors)
    summary = json.loads((out / "summary.json").read_text())
    curve = summary["background"][network]
    return curve["ranking_statistic"], curve["far_hz"]


def read_result(scene, detectors, injected, noise):
    """Return the result of a pair of replays."""
    events = [json.loads(line) for line in (injected / "events.jsonl").read_text().splitlines()]
    statistic = volume.best_near(
        [scenes.START_GPS + source.time_s for source in scenes.sources(scene)],
        [event["gps_time"] for event in events],
        [event["ranking_statistic"] for event in events],
    )
    return Result(statistic, *read_background(noise, detectors))


def timed(label, function, *arguments):
    """Do one step, and say how much processor time it took with its child processes."""

    def cpu_s():
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    before = cpu_s()
    value = function(*arguments)
    print(f"{label}: {cpu_s() - before:.0f} CPU s", flush=True)
    return value


class Comparison:
    """The steps for one scene. Each method hands the pool all that can run side by side."""

    def __init__(self, scene, args, pool):
        self.scene = scene
        self._args = args
        self._pool = pool
        self._data = data_folder(scene, args.work)
        self._peer_folder = self._data / f"peer-{peer.setup_checksum()}"
        kept = self._peer_folder if args.quick else Path(__file__).with_name("peer_results")
        self._peer_file = kept / f"{scene.name}.json"
        self._training_scene = replace(
            scene,
            seed=peer.TRAINING_SEED,
            injections=0,
            duration_s=_QUICK["training_s"] if args.quick else _TRAINING_S,
        )
        self._frames = {}
        self._training = None
        self._statistic_files = []
        self._pieces = []
        self._replays = {}

    def _submit(self, step, function, *arguments):
        return self._pool.submit(timed, f"{self.scene.name}, {step}", function, *arguments)

    def start_frames(self):
        """Make the bank file and the frames."""
        self._data.mkdir(parents=True, exist_ok=True)
        scenes.write_bank(self.scene, self._data / "bank.hdf")
        detectors = {*LIGO, *(name for key in self._args.networks for name in NETWORKS[key])}
        self._frames = {
            name: self._submit(f"frames of {name}", make_frames, self.scene, name, self._data)
            for name in sorted(detectors)
        }

    def _checksums(self):
        fingerprints = {name: frames.result() for name, frames in self._frames.items()}
        return {
            "scene": scenes.checksum(self.scene, [fingerprints[name] for name in LIGO]),
            "peer": scenes.digest([peer.setup_checksum(), asdict(self._training_scene)]),
        }

    def _kept_peer(self):
        """Return PyCBC Live's kept results, if there are any for this scene and setup."""
        checksums = self._checksums()
        if self._peer_file.exists():
            kept = json.loads(self._peer_file.read_text())
            if kept["checksums"] == checksums:
                return {network: Result(**own) for network, own in kept["results"].items()}
            print(f"{self._peer_file} is of another scene or setup, and cannot be used")
        return None

    def start_training(self):
        """Wait for the frames, and train PyCBC Live if it has to run."""
        if self._kept_peer() is None and not self._args.no_peer:
            folder = data_folder(self._training_scene, self._args.work) / self._peer_folder.name
            self._training = self._submit("training", peer.train, self._training_scene, folder)

    @property
    def needs_peer(self):
        """Whether PyCBC Live has to run. It is known after `start_training`."""
        return self._training is not None

    def start_peer(self, phase_file):
        """Wait for the training, and give PyCBC Live the pieces of the scene."""
        self._statistic_files = [phase_file, *self._training.result()]
        common = (self._data, self._statistic_files, self._peer_folder)
        self._pieces = [
            self._submit(f"{PEER} from {start} s", peer.filter_piece, self.scene, start, *common)
            for start in peer.piece_starts(self.scene)
        ]

    def start_replays(self, trees):
        """Replay the strain with and without injections, for each tree and network."""
        for tree in trees:
            for network in self._args.networks:
                label = f"{tree.label} {network}"
                common = (self.scene, tree, NETWORKS[network])
                self._replays[label, network] = [
                    self._submit(f"{label}, {strain}", replay, *common, strain, self._data)
                    for strain in ("injected", "noise")
                ]

    def finish_peer(self):
        """Wait for the pieces, and keep PyCBC Live's result."""
        for piece in self._pieces:
            piece.result()
        arguments = (self.scene, self._statistic_files, self._peer_folder)
        results = timed(f"{self.scene.name}, {PEER}'s slides", peer.collect, *arguments)
        kept = {"pycbc": version("pycbc"), "checksums": self._checksums()}
        kept["results"] = {network: asdict(own) for network, own in results.items()}
        write_json(self._peer_file, kept)

    def results(self):
        """Wait for the replays, and return each search's result by its label."""
        kept = self._kept_peer() or {}
        results = {f"{PEER} {name}": kept[name] for name in self._args.networks if name in kept}
        for (label, network), replays in self._replays.items():
            folders = [one.result() for one in replays]
            results[label] = read_result(self.scene, NETWORKS[network], *folders)
        return results


def _with_error(value, error, digits=2):
    return "-" if np.isnan(value) else f"{value:.{digits}f} +- {error:.{digits}f}"


def _pairs(labels):
    """Pair each tree with the peer and with its own HL, and the first tree with the other trees."""
    ours = [label for label in labels if not label.startswith(PEER)]
    pairs = []
    for label in ours:
        tree, network = label.split()
        others = [f"{PEER} {network}", f"{tree} HL"]
        if tree == ours[0].split()[0]:
            others += [other for other in ours if other.endswith(f" {network}")]
        pairs += [(label, other) for other in others if other in labels and other != label]
    return pairs


def print_tables(scene, results):
    """Print each search's volume, and the ratios. A dash means that the data cannot tell."""
    sources = scenes.sources(scene)
    weights = np.array([source.volume_mpc3 for source in sources]) / 1e6
    rows = []
    for label, result in results.items():
        for rate, far_hz in RATES_HZ.items():
            found = result.found(far_hz)
            cells = [f"{result.threshold(far_hz):.2f}", f"{found.sum():.0f}"]
            cells = ["-", "-"] if np.isnan(found).any() else cells
            rows.append([label, rate, *cells, _with_error(*volume.volume(weights, found))])
    title = f"{scene.name}: {len(sources)} injections, {len(scene.bank())} templates"
    report(title, ["search", "false alarms", "threshold", "found", "volume, 1e6 Mpc^3"], rows)

    chirp = np.array([scenes.chirp_mass(source.mass1, source.mass2) for source in sources])
    edges = POPULATIONS[scene.population].chirp_mass_edges
    splits = {"all": weights}
    for low, high in itertools.pairwise(edges):
        splits[f"chirp mass {low}-{high}"] = weights * ((low <= chirp) & (chirp < high))
    rows = []
    for ours, other in _pairs(list(results)):
        for rate, far_hz in RATES_HZ.items():
            found = [results[label].found(far_hz) for label in (ours, other)]
            ratios = [_with_error(*volume.ratio(split, *found)) for split in splits.values()]
            rows.append([f"{ours} / {other}", rate, *ratios])
    if rows:
        report(f"{scene.name}: ratios of volume", ["searches", "false alarms", *splits], rows)


def parse_arguments():
    """Read the command line."""
    names = [f"{kind}-{noise}" for kind in POPULATIONS for noise in ("glitchy", "gaussian")]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("scenes", nargs="+", choices=names)
    add("--seed", type=int, default=DEVELOPMENT_SEED, help=f"{HELD_OUT_SEED} is held out")
    add("--commit", action="append", default=[], help="also measure this commit; may be repeated")
    add("--networks", nargs="+", choices=NETWORKS, default=["HL"], help="our sets of detectors")
    add("--no-peer", action="store_true", help="use PyCBC Live's kept results, but never run it")
    add("--no-tree", action="store_true", help="leave out this working tree")
    add("--unscreened", action="store_true", help="also measure this tree with no screen")
    add("--quick", action="store_true", help="try the machinery on 8 injections and a thin bank")
    add("--jobs", type=int, default=len(os.sched_getaffinity(0)), help="steps that run at once")
    default_work = Path(tempfile.gettempdir()) / "stream-rp-sensitivity"
    add("--work", type=Path, default=default_work, help="keeps frames and finished steps")
    args = parser.parse_args()
    if args.seed == peer.TRAINING_SEED:
        parser.error(f"PyCBC Live is trained on seed {peer.TRAINING_SEED}: choose another")
    args.work = args.work.resolve()
    return args


def choose_scene(name, args):
    """Return the scene of a name such as `bbh-glitchy`."""
    population, noise = name.split("-")
    if args.quick:
        return Scene.of(population, noise, args.seed, _QUICK["injections"], _QUICK["thinning"])
    return Scene.of(population, noise, args.seed, POPULATIONS[population].injections)


def main():
    args = parse_arguments()
    trees = [] if args.no_tree else [version_at(ROOT, "stream-rp")]
    if args.unscreened:
        own = version_at(ROOT, "unscreened")
        trees += [replace(own, checksum=f"{own.checksum}-0", options=("--false-dismissal=0",))]
    trees += [unpack_commit(commit, args.work) for commit in args.commit]
    # Trees with the same source would write into the same folders.
    trees = list({tree.checksum: tree for tree in reversed(trees)}.values())[::-1]
    pool = ProcessPoolExecutor(args.jobs)
    try:
        chosen = [choose_scene(name, args) for name in dict.fromkeys(args.scenes)]
        comparisons = [Comparison(scene, args, pool) for scene in chosen]
        for comparison in comparisons:
            comparison.start_frames()
        for comparison in comparisons:
            comparison.start_training()
        if any(comparison.needs_peer for comparison in comparisons):
            phase_folder = args.work / f"peer-{peer.setup_checksum()}"
            phase_file = pool.submit(timed, "phase file", peer.make_phase_file, phase_folder)
        for comparison in comparisons:
            if comparison.needs_peer:
                comparison.start_peer(phase_file.result())
            comparison.start_replays(trees)
        for comparison in comparisons:
            if comparison.needs_peer:
                comparison.finish_peer()
            print_tables(comparison.scene, comparison.results())
    finally:
        pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    main()

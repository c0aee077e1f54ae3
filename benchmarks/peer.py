"""The real `pycbc_live` on a scene, with the ranking and vetoes of PyCBC's `examples/live`.

That is `exp_fit` with the phase-time-amplitude histogram and the sensitive volume, on an SNR that
is re-weighted by the power chi-squared, the sine-Gaussian chi-squared and the PSD's variation, with
autogating. These differ from the example:

- Its noise fits are made-up constants. Here they are measured, on 1024 s of the same kind of noise
  with another seed and no injections.
- `--max-triggers-in-batch 30` is lifted. It is meant for each of many ranks, and would starve one.
- IMRPhenomD replaces SEOBNRv4_ROM, whose data file LAL does not ship. It is also what is injected.
- Lone triggers pass the example's cuts, among them a template of at least 7 s. Their rate needs a
  fit to days of data. Without one, each that is louder than any in the noise counts as found at
  every rate, which no fit could better.
- For H1 alone, those cuts would leave no black holes. So they are lifted, and the threshold comes
  from the loudest trigger of each chunk without a merger.
- Follow-ups, SNR optimization and uploads are off. With two detectors they change no ranking.
- `--output-background` is only a check. PyCBC Live keeps signals in its slides, and one every 17 s
  would set its threshold. So its own estimator slides its own triggers again, without the chunks
  that hold a merger. Given all chunks, that must reproduce `--output-background`, or the run fails.

PyCBC Live remembers only 64 s of strain, so a scene is filtered in overlapping pieces.
"""

import argparse
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np

import scenes
from scenes import LIGO, START_GPS
from volume import Result, background_curve, best_near

TRAINING_SEED = 1000
_CHUNK_S = 8
_PIECE_S = 1792
_WARM_UP_S = 72
"""The 64 s of a PSD, and one chunk for the coincidences across a piece's start."""
_CHECK_AFTER_S = 200
"""How long after its start a piece writes its background, for the check."""
_CLEAR_OF_MERGER_S = 1.0
"""A signal rings neighbouring templates within a fraction of this of its merger."""
_FIT_THRESHOLD = 5.0
"""The example's. A higher one would leave the training stretch too few triggers."""
_CHIRP_MASS_SMOOTHING = 0.2
"""The fits of templates are pooled over this width in ln(chirp mass), for want of days of data."""
_SINGLE_CUTS = {"ranking": 9.0, "duration_s": 7.0, "chisq": 2.0}

_FILTER_OPTIONS = [
    *f"""
    --sample-rate 2048 --enable-bank-start-frequency --low-frequency-cutoff 18 --max-length 256
    --approximant SPAtmplt:mtotal<4 IMRPhenomD:else
    --snr-abort-threshold 500 --snr-threshold 4.5 --newsnr-threshold 4.5
    --analysis-chunk {_CHUNK_S} --increment 8 --trim-padding 0.5 --max-batch-size 16777216
    --autogating-threshold 50 --autogating-pad 0.5 --autogating-cluster 1
    --autogating-width 0.25 --autogating-taper 0.25
    --highpass-frequency 13 --highpass-bandwidth 5 --highpass-reduction 200
    --psd-samples 30 --psd-segment-length 4 --psd-inverse-length 3.5 --psd-variation
    --max-psd-abort-distance 600 --min-psd-abort-distance 20
    --psd-abort-difference 0.15 --psd-recalculate-difference 0.01
    --sgchisq-snr-threshold 4
    --sgchisq-locations mtotal>40:20-30,20-45,20-60,20-75,20-90,20-105,20-120
    --enable-background-estimation --processing-scheme cpu:1 --frame-read-timeout 10
    --ifar-double-followup-threshold 1e9 --ifar-upload-threshold 1e9
    --pvalue-combination-livetime 0.0005 --src-class-mchirp-to-delta 0.01
    --src-class-eff-to-lum-distance 0.74899 --src-class-lum-distance-to-delta -0.51557 -0.32195
    """.split(),
    "--chisq-bins",
    "0.72*get_freq('fSEOBNRv4Peak',params.mass1,params.mass2,params.spin1z,params.spin2z)**0.7",
]
_SINGLE_RANKING = "newsnr_sgveto_psdvar_threshold"
_RANKING_OPTIONS = f"""
    --sngl-ranking {_SINGLE_RANKING} --ranking-statistic exp_fit
    --statistic-features phasetd sensitive_volume normalize_fit_rate
    --statistic-keywords alpha_below_thresh:6 --background-ifar-limit 100 --timeslide-interval 0.1
""".split()
_PHASE_OPTIONS = f"""
    --ifos {" ".join(LIGO)} --relative-sensitivities 1 1 --sample-size 200000 --snr-ratio 2
    --seed 10 --smoothing-sigma 1
""".split()

_LAUNCHER = """
import argparse, runpy, sys, time
from astropy.utils import data, iers
iers.conf.auto_download = False
data.conf.allow_internet = False
from pycbc.fft import backend_cpu
assert backend_cpu.cpu_backend in ("mkl", "fftw"), "PyCBC's numpy FFT gives wrong SNRs"
# pycbc_live reads FFTW's options even where only MKL is installed, and has not declared them.
argparse.Namespace.fftw_import_system_wisdom = None
for way in ("input_float", "input_double", "output_float", "output_double"):
    setattr(argparse.Namespace, f"fftw_{way}_wisdom_file", None)
# MPI spins while it waits. A rank that sleeps instead leaves its core to another piece.
from mpi4py import MPI
class Patient(MPI.Intracomm):
    def gather(self, message, root):
        everyone = self.Ibarrier()
        while not everyone.Test():
            time.sleep(0.005)
        return super().gather(message, root)
MPI.COMM_WORLD = Patient(MPI.COMM_WORLD)
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""
_ENVIRONMENT = {
    "UCX_TLS": "self,sm",
    "FI_PROVIDER": "shm",
    "HDF5_USE_FILE_LOCKING": "FALSE",
}
_BIN = Path(sys.executable).parent


def setup_checksum():
    """Return a checksum of PyCBC's version and of all that is chosen for it here."""
    options = [_FILTER_OPTIONS, _RANKING_OPTIONS, _PHASE_OPTIONS, _SINGLE_CUTS]
    training = [TRAINING_SEED, _FIT_THRESHOLD, _CHIRP_MASS_SMOOTHING]
    return scenes.digest([version("pycbc"), options, training, _PIECE_S, _CLEAR_OF_MERGER_S])


def _launch(program, arguments, log, ranks=1):
    """Run one of PyCBC's programs, with no downloads and with a sound FFT."""
    python = [_BIN / "mpiexec.gforker", "-n", ranks, sys.executable, "-m", "mpi4py"]
    command = [*python, "-c", _LAUNCHER, _BIN / program, *arguments]
    with log.open("w") as file:
        ended = subprocess.run(
            [str(word) for word in command],
            env=os.environ | _ENVIRONMENT,
            cwd=log.parent,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
        )
    if ended.returncode:
        raise RuntimeError(f"{program} failed: see {log}")


def _filter(bank, frames, start_s, end_s, ranking_options, out):
    """Run `pycbc_live` into the folder `out`, unless that has been done."""
    if out.exists():
        return
    unfinished = out.with_suffix(".unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    unfinished.mkdir(parents=True)
    arguments = [
        *_FILTER_OPTIONS,
        *ranking_options,
        *("--bank-file", bank, "--output-path", unfinished),
        *("--start-time", START_GPS + start_s, "--end-time", START_GPS + end_s),
        *("--output-background", _CHECK_AFTER_S, unfinished),
        *("--channel-name", *(f"{name}:{scenes.CHANNEL}" for name in LIGO)),
        *("--frame-src", *(f"{name}:{frames / name}/*" for name in LIGO)),
        *("--increment-update-cache", *(f"{name}:{frames / name}" for name in LIGO)),
    ]
    _launch("pycbc_live", arguments, unfinished / "log.txt", ranks=2)
    unfinished.rename(out)


@dataclass(frozen=True)
class Chunk:
    """What `pycbc_live` wrote for 8 s of data."""

    start_s: float
    triggers: dict[str, dict[str, np.ndarray]]
    """The columns of each detector that was searched."""
    coincidence_s: float | None
    statistic: float | None


def read_chunks(folder):
    """Return the chunks of one run in order of time, with times from the scene's start."""
    columns = "snr coa_phase end_time template_id sigmasq chisq chisq_dof sg_chisq psd_var_val"
    columns = [*columns.split(), "mass1", "mass2", "template_duration"]
    chunks = []
    for path in folder.glob(f"H1L1-Live-*-{_CHUNK_S}.hdf"):
        with h5py.File(path) as file:
            searched = [name for name in LIGO if f"{name}/snr" in file]
            triggers = {name: {key: file[name][key][()] for key in columns} for name in searched}
            coincidence_s = statistic = None
            if "foreground/stat" in file:
                coincidence_s = float(file["foreground/H1/end_time"][()]) - START_GPS
                statistic = float(file["foreground/stat"][0])
        start_s = float(path.name.split("-")[2]) - START_GPS
        chunks.append(Chunk(start_s, triggers, coincidence_s, statistic))
    return sorted(chunks, key=lambda chunk: chunk.start_s)


def _reweighted_snr(triggers):
    """Return PyCBC's ranking of one detector's triggers, which wants its offline chi-squared."""
    from pycbc.events.ranking import get_sngls_ranking_from_trigs

    if not len(triggers["snr"]):
        return np.empty(0)
    offline = {
        "chisq": triggers["chisq"] * triggers["chisq_dof"],
        "chisq_dof": (triggers["chisq_dof"] + 2) / 2,
    }
    return get_sngls_ranking_from_trigs(triggers | offline, _SINGLE_RANKING)


def make_phase_file(folder):
    """Make the histogram of differences in time, phase and amplitude, unless it is there."""
    path = folder / "phase.hdf"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".unfinished")
        _launch("pycbc_dtphase", [*_PHASE_OPTIONS, "--output-file", unfinished], folder / "log.txt")
        unfinished.rename(path)
    return path


def train(scene, folder):
    """Fit each template's noise on a `scene` without injections, and return the files of fits.

    The density above the threshold x0 is taken as alpha exp(-alpha (x - x0)), whose most likely
    alpha is 1 / mean(x - x0). H1 and L1 have the same kind of noise, so they share their triggers.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "triggers").exists():
        scenes.write_bank(scene, folder / "bank.hdf")
        for name in LIGO:
            scenes.write_detector(scene, name, folder)
        options = ["--sngl-ranking", _SINGLE_RANKING, "--ranking-statistic", "quadsum"]
        options += ["--background-ifar-limit", "0.0001"]
        end_s = scene.duration_s - 2 * _CHUNK_S
        _filter(folder / "bank.hdf", folder / "noise", 0, end_s, options, folder / "triggers")
    tables = [own for chunk in read_chunks(folder / "triggers") for own in chunk.triggers.values()]
    triggers = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    excess = _reweighted_snr(triggers) - _FIT_THRESHOLD

    bank = scene.bank()
    position = np.log(scenes.chirp_mass(bank["mass1"], bank["mass2"])) / _CHIRP_MASS_SMOOTHING
    kernel = np.exp(-((position[:, None] - position) ** 2) / 2)
    kernel /= kernel.sum(axis=1, keepdims=True)

    def pooled(values):
        return kernel @ np.bincount(triggers["template_id"].astype(int), values, len(bank))

    fits = {
        "template_id": np.arange(len(bank)),
        "count_in_template": pooled(np.ones(len(excess))),
        "count_above_thresh": pooled(excess > 0),
        "fit_coeff": pooled(excess > 0) / pooled(np.maximum(excess, 0)),
        "median_sigma": _median_sigma(triggers, position),
    }
    if not all(np.isfinite(column).all() for column in fits.values()):
        raise RuntimeError(f"the training stretch in {folder} has too few triggers for a fit")
    paths = [folder / f"{name}-fit_coeffs.hdf" for name in LIGO]
    for name, path in zip(LIGO, paths, strict=True):
        with h5py.File(path, "w") as file:
            file.update(fits)
            file.attrs.update(ifo=name, stat=path.stem, stat_threshold=_FIT_THRESHOLD)
            file.attrs["analysis_time"] = len(tables) * _CHUNK_S
    return paths


def _median_sigma(triggers, position):
    """Return each template's median sigma. One without triggers takes its neighbours'."""
    seen = np.unique(triggers["template_id"]).astype(int)
    medians = [np.median(triggers["sigmasq"][triggers["template_id"] == row]) for row in seen]
    return np.sqrt(np.interp(position, position[seen], medians))


def piece_starts(scene):
    """Return the second at which each piece of a scene begins."""
    return range(0, scene.duration_s - _WARM_UP_S // 2, _PIECE_S)


def _piece_end(scene, start_s):
    last = start_s == piece_starts(scene)[-1]
    return scene.duration_s - 2 * _CHUNK_S if last else start_s + _PIECE_S


def filter_piece(scene, start_s, data, statistic_files, folder):
    """Search one piece of the scene whose frames and bank are in `data`."""
    _filter(
        bank=data / "bank.hdf",
        frames=data / "injected",
        start_s=max(start_s - _WARM_UP_S, 0),
        end_s=_piece_end(scene, start_s),
        ranking_options=[*_RANKING_OPTIONS, "--statistic-files", *statistic_files],
        out=folder / f"from-{start_s}",
    )


def _slide(scene, chunks, statistic_files):
    """Return the rankings and the seconds of the time slides that PyCBC Live makes of `chunks`."""
    from pycbc.events.coinc import LiveCoincTimeslideBackgroundEstimator as Estimator

    parser = argparse.ArgumentParser()
    Estimator.insert_args(parser)
    parser.set_defaults(coinc_window_pad=0.002, statistic_refresh_rate=None)
    args = parser.parse_args([*_RANKING_OPTIONS, "--statistic-files", *map(str, statistic_files)])
    estimator = Estimator.from_cli(args, len(scene.bank()), _CHUNK_S, list(LIGO))
    for chunk in chunks:
        estimator.add_singles({name: dict(table) for name, table in chunk.triggers.items()})
    return estimator.coincs.data, estimator.background_time


def _check_slides(scene, piece, statistic_files):
    """Require that sliding a piece's triggers again gives what `--output-background` wrote."""
    from pycbc.conversions import sec_to_year

    with h5py.File(min(piece.glob("*-LIVE_BACKGROUND-*.hdf"))) as file:
        written = np.sort(file["H1,L1"][()])
        written_years = file["H1,L1"].attrs["background_time"]
        end_s = file.attrs["gps_time"] - START_GPS
    chunks = [chunk for chunk in read_chunks(piece) if chunk.start_s < end_s - _CHUNK_S / 2]
    rankings, slid_s = _slide(scene, chunks, statistic_files)
    np.testing.assert_allclose(sec_to_year(slid_s), written_years)
    np.testing.assert_allclose(np.sort(rankings)[-len(written) :], written, atol=1e-3)


def _lone_triggers(chunks):
    """Return the times and re-weighted SNRs of the triggers that pass the cuts for one detector."""
    times_s = []
    rankings = []
    for table in (table for chunk in chunks for table in chunk.triggers.values()):
        reweighted = _reweighted_snr(table)
        passes = reweighted > _SINGLE_CUTS["ranking"]
        passes &= table["template_duration"] > _SINGLE_CUTS["duration_s"]
        passes &= table["chisq"] / table["psd_var_val"] < _SINGLE_CUTS["chisq"]
        times_s.extend(table["end_time"][passes] - START_GPS)
        rankings.extend(reweighted[passes])
    return times_s, rankings


def _one_detector(chunks, clean, mergers_s):
    """Return what H1's triggers alone would find, by their re-weighted SNR and with no cuts."""
    tables = [chunk.triggers["H1"] for chunk in chunks if "H1" in chunk.triggers]
    times_s = np.concatenate([table["end_time"] for table in tables]) - START_GPS
    statistic = best_near(mergers_s, times_s, np.concatenate([*map(_reweighted_snr, tables)]))
    noise = [_reweighted_snr(c.triggers["H1"]).max(initial=0) for c in clean if "H1" in c.triggers]
    return Result(statistic, *background_curve(noise, len(noise) * _CHUNK_S))


def collect(scene, statistic_files, folder):
    """Return the results of a scene whose pieces have all been filtered, by network."""
    from astropy.utils import iers

    iers.conf.auto_download = False
    _check_slides(scene, folder / "from-0", statistic_files)
    chunks = []
    for start_s in piece_starts(scene):
        done_s = chunks[-1].start_s + _CHUNK_S / 2 if chunks else -np.inf
        chunks += [one for one in read_chunks(folder / f"from-{start_s}") if one.start_s > done_s]

    mergers_s = np.array([source.time_s for source in scenes.sources(scene)])
    reach_s = _CHUNK_S / 2 + _CLEAR_OF_MERGER_S
    clean = [c for c in chunks if np.abs(mergers_s - c.start_s - _CHUNK_S / 2).min() > reach_s]
    background = background_curve(*_slide(scene, clean, statistic_files))

    coincident = [chunk for chunk in chunks if chunk.statistic is not None]
    times_s = [chunk.coincidence_s for chunk in coincident]
    statistic = np.array(best_near(mergers_s, times_s, [chunk.statistic for chunk in coincident]))
    _, lone_noise = _lone_triggers(clean)
    lone = np.array(best_near(mergers_s, *_lone_triggers(chunks)))
    statistic[lone > max(lone_noise, default=0)] = np.inf
    both = Result(statistic.tolist(), *background)
    return {"HL": both, "H": _one_detector(chunks, clean, mergers_s)}

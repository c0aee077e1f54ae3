"""Write a sample of every stored format: python tests/stored/make.py tests/stored/NAME

Run it once for each release that changes a format. Never write over an earlier sample: the tests
open them all, to show that what users have stored still works.
"""

import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

from stream_rp.inference import posterior
from stream_rp.replay import details, totals
from stream_rp_services.cli.main import main

GPS, MERGER_S = 1_300_000_000, 70.3
SIGNAL = "mass1=38,mass2=36,snr=25"


def stream_rp(text):
    assert main(text.split()) == 0


def make(folder):
    scene = f"--detectors H1 --start {GPS} --duration 80 --inject time={MERGER_S},{SIGNAL}"
    stream_rp(f"bank place --min-mass 34 --max-mass 40 --max-spin 0.1 --out {folder}/bank.hdf")
    stream_rp(f"factorize {folder}/bank.hdf --psd aLIGOZeroDetHighPower --out {folder}/factors.hdf")
    search = f"--factors {folder}/factors.hdf"
    search += " --no-posteriors"
    daemon = f"run --simulate --speed 20 {scene} {search} --broker-port 0 --out {folder}/run"
    subprocess.run([sys.executable, "-m", "stream_rp_services", *daemon.split()], check=True)
    for pattern in (".lock", "state/*.lock", "state/broker.sqlite*"):  # None is a format of ours.
        for path in (folder / "run").glob(pattern):
            path.unlink()
    with tempfile.TemporaryDirectory() as scratch:
        out = short_replay(folder / "factors.hdf", Path(scratch))
        stream_rp(f"fit-glitches {out} --out {folder}/glitches.toml")
        shutil.copytree(
            out, folder / "replay", ignore=shutil.ignore_patterns("candidates", ".lock")
        )


def short_replay(factors, scratch):
    """Return the folder of a short replay of two detectors. Only its best candidate has details."""
    events = f"--inject time=20.3,{SIGNAL} --glitch time=14,detector=L1,snr=15"
    factors = shutil.copy(factors, scratch)
    with (
        chdir(scratch),
        mock.patch.object(
            Path, "absolute", lambda path: path
        ),  # The sample is to name no temporary folder.
        mock.patch.object(details, "BEST", 1),
        mock.patch.object(totals, "BEST", 1),
        mock.patch.object(posterior, "SAMPLES", 50),
    ):
        stream_rp(f"simulate --start {GPS} --duration 24 {events} --out frames")
        stream_rp(f"replay frames --factors {Path(factors).name} --no-report --out out")
    return scratch / "out"


if __name__ == "__main__":
    (target := Path(sys.argv[1])).mkdir()
    make(target)

"""What the benchmarks share."""

import os
import platform
import sys
from pathlib import Path

from stream_rp_services.cli.display import table

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("STREAM_RP_TEST_DATA", ROOT.parent / "shared" / "data"))
sys.path.insert(0, str(ROOT / "tests"))  # The benchmarks use the tests' helpers.
DESIGN = "aLIGOZeroDetHighPower"


def command(*arguments):
    """Return the command line of `stream-rp` in this environment."""
    return [sys.executable, "-m", "stream_rp_services", *map(str, arguments)]


def use_one_core():
    """Pin this process to one core. Call it before any thread pool starts."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def report(title, header, rows):
    """Print a table under a title that names the processor."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    print(f"\n{title} ({next(names, platform.machine())})")
    print(table(header, [[str(cell) for cell in row] for row in rows]), flush=True)


def cached_factors(bank):
    """Return a bank's factors for the design curve, as a search makes them by default."""
    from stream_rp.io.psds import load_psd
    from stream_rp.settings import FactorSettings
    from stream_rp.stages.prepared_bank import PreparedBank
    from stream_rp.stages.refactorizer import InitialFactors

    settings = InitialFactors.suited(bank, FactorSettings(), {}, as_given=False).settings
    return PreparedBank(bank, settings).factorize(load_psd(DESIGN, 20))


def random_orientation(rng, detectors, gps_time):
    """Draw a source's angles, as they are distributed among signals of one network SNR."""
    import lal
    import numpy as np

    while True:
        ra, polarization, coa_phase = rng.uniform(0, 2 * np.pi, 3)
        dec, cosine = np.arcsin(rng.uniform(-1, 1)), rng.uniform(-1, 1)
        sky = ra, dec, polarization, lal.GreenwichMeanSiderealTime(gps_time)
        responses = [
            lal.ComputeDetAMResponse(lal.cached_detector_by_prefix[name].response, *sky)
            for name in detectors
        ]
        squares = np.mean(np.square(responses) @ [(1 + cosine**2) ** 2 / 4, cosine**2])
        if rng.uniform() < squares**1.5:
            angles = {"ra": ra, "dec": dec, "polarization": polarization, "coa_phase": coa_phase}
            return {**angles, "inclination": np.arccos(cosine)}

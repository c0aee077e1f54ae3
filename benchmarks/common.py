"""What the benchmarks share."""

import os
import platform
from pathlib import Path

from stream_rp_services.display import table

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("STREAM_RP_TEST_DATA", ROOT.parent / "shared" / "data"))
DESIGN = "aLIGOZeroDetHighPower"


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

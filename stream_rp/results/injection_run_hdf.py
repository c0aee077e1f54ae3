"""The file in which `inject` keeps a finished pass through one replay's strain."""

from dataclasses import replace
from pathlib import Path

import h5py

from stream_rp.io.atomic import atomic_path
from stream_rp.io.packed import put_packed, unpack
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.results.injection_run import InjectionRun
from stream_rp.simulation.injection_table import without_objects

VERSION = 1
_KIND = "injection-run"


def write_run(target: Path, run: InjectionRun) -> None:
    """Write a run, whole or not at all."""
    with atomic_path(target) as path, h5py.File(path, "w", libver="v110") as file:
        stamp(file, _KIND, VERSION)
        put_packed(file, "run", replace(run, columns=without_objects(run.columns)))


def read_run(path: Path) -> InjectionRun:
    """Return the run in a file."""
    with reading(path), open_hdf(path, "a run of injections") as file:
        require_format(file, _KIND, VERSION)
        return unpack(file["run"][()], InjectionRun)

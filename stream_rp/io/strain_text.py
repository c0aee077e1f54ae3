"""Strain in GWOSC's text format: three lines of header, then one sample a line."""

import re
from functools import lru_cache, partial
from pathlib import Path

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.text import peek, read_numbers
from stream_rp.io.timeline import StoredSeries


def list_series(path: Path) -> list[StoredSeries]:
    """Describe the file from its header."""
    header = " ".join(re.sub(r'[",;]', " ", peek(path)).split())
    rate = re.search(r"(\d+) samples per second", header, re.IGNORECASE)
    times = re.search(
        r"starting GPS (\d+(?:\.\d+)?) duration (\d+(?:\.\d+)?)", header, re.IGNORECASE
    )
    if not rate or not times:
        raise InputError("it is not strain: neither HDF5, nor a frame file, nor GWOSC text")
    detector = re.search(r"for ([A-Z]\d)\b", header, re.IGNORECASE)
    channel = f"{detector[1].upper()}:STRAIN" if detector else "STRAIN"
    length = round(float(times[2]) * int(rate[1]))
    limits.require_at_most(length, limits.SAMPLES_AT_ONCE, "samples")
    read = partial(_read, path, length)
    return [StoredSeries(path, channel, float(times[1]), int(rate[1]), length, True, read)]


def _read(path: Path, length: int, first: int, last: int) -> Array:
    samples = _samples(path, path.stat().st_mtime_ns)
    if len(samples) != length:
        raise InputError(f"it has {len(samples)} samples, but its header promises {length}")
    return samples[first:last]


@lru_cache(maxsize=5)
def _samples(path: Path, stamp: int) -> Array:
    return read_numbers(path, (1,), limits.SAMPLES_AT_ONCE)[:, 0]

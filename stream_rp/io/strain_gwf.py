"""Strain in frame (GWF) files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path

import gwframe
import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.timeline import StoredSeries


def list_series(path: Path) -> list[StoredSeries]:
    """Describe every channel in every frame of a file."""
    with _frame_errors():
        frames = gwframe.inspect.get_info(path).frames
        channels = gwframe.inspect.get_channel_details(path)
    longest = max((f.duration * c.sample_rate for f in frames[:1] for c in channels), default=0)
    limits.require_at_most(round(longest), limits.SAMPLES_AT_ONCE, "samples in a frame")
    stamp = path.stat().st_mtime_ns
    return [
        StoredSeries(
            path,
            channel.name,
            frame.start,
            channel.sample_rate,
            round(frame.duration * channel.sample_rate),
            channel.dtype is not None and channel.dtype.kind == "f",
            partial(_read, path, stamp, channel.name, frame.index, frame.start),
        )
        for frame in frames
        for channel in channels
    ]


def write_frame(path: Path, channel: str, start_gps: float, rate_hz: int, data: Array) -> None:
    """Write one channel as one frame."""
    from gwpy.timeseries import TimeSeries

    series = TimeSeries(data, t0=start_gps, sample_rate=rate_hz, name=channel, channel=channel)
    series.write(path, format="gwf", overwrite=True)


def _read(
    path: Path, stamp: int, channel: str, index: int, start_gps: float, first: int, last: int
) -> Array:
    samples, begins_gps, rate_hz = _frame(path, stamp, channel, index)
    # A channel may begin after its frame does, or end before it.
    late = round((begins_gps - start_gps) * rate_hz)
    wanted = np.arange(first, last) - late
    inside = (wanted >= 0) & (wanted < len(samples))
    return np.where(inside, samples.take(wanted, mode="clip"), np.nan)


@lru_cache(maxsize=8)
def _frame(path: Path, stamp: int, channel: str, index: int) -> tuple[Array, float, float]:
    """Read a whole frame, since it is compressed as one. `stamp` tells a rewritten file apart."""
    with _frame_errors():
        # Damage inside the compressed samples shows only in the checksum, which covers the file.
        series = gwframe.read(
            path, channel, index, validate_checksum=index == 0, allow_invalid=True
        )
    samples = series.array if series.mask is None else np.where(series.mask, np.nan, series.array)
    return samples, series.start, series.sample_rate


@contextmanager
def _frame_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The frame library's errors share no narrower base class.
        raise InputError(f"the frame file is truncated or damaged ({error})") from error

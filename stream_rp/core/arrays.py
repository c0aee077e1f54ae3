"""Arrays of samples: their type, the taper, and the ring buffer."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from stream_rp.core.time import Segment

Array = NDArray[Any]
"""An array whose shape and element type the docstring at hand gives."""


def phasors(angles: Array) -> Array:
    """Return exp(i angle) in single precision, which is many times quicker than `np.exp`."""
    angles = angles.astype(np.float32)
    waves = np.empty(angles.shape, np.complex64)
    waves.real = np.cos(angles)
    waves.imag = np.sin(angles)
    return waves


def wrapped(angles: Array) -> Array:
    """Return angles less their whole turns, between -pi and pi."""
    return np.asarray(angles - 2 * np.pi * np.rint(angles * (0.5 / np.pi)))


def ramp(x: Array) -> Array:
    """Return 0 below ``x = 0`` and 1 above ``x = 1``, with ``ramp(x) + ramp(1 - x) = 1``."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2)


def median(values: ArrayLike, axis: int = 0) -> Any:
    """Return the median of finite values. For a few, numpy's own takes ten times as long."""
    ordered = np.sort(values, axis).swapaxes(0, axis)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


class SampleRing:
    """Holds the last `length` samples by their GPS sample number. Earlier ones read as zero."""

    def __init__(self, length: int, dtype: DTypeLike) -> None:
        self._data = np.zeros(length, dtype)
        self.end = 0

    @property
    def start(self) -> int:
        """The oldest sample held."""
        return self.end - len(self._data)

    def append(self, start: int, data: Array) -> None:
        """Add the samples that follow the last ones."""
        if self.end not in (0, start):
            raise ValueError(f"a block starts at sample {start}, but the last ended at {self.end}")
        self.end = start + len(data)
        data = data[-len(self._data) :]
        first = (self.end - len(data)) % len(self._data)
        fits = min(len(data), len(self._data) - first)
        self._data[first : first + fits] = data[:fits]
        self._data[: len(data) - fits] = data[fits:]

    def subtract(self, start: int, data: Array) -> None:
        """Take `data` away from samples that are held."""
        self._data[(start + np.arange(len(data))) % len(self._data)] -= data

    def read(self, segment: Segment) -> Array:
        """Return a copy of the samples in `segment`, which must not reach past `end`."""
        forgotten = min(max(self.start - segment.start, 0), segment.end - segment.start)
        first = (segment.start + forgotten) % len(self._data)
        count = segment.end - segment.start - forgotten
        head = self._data[first : first + count]
        zeros = np.zeros(forgotten, self._data.dtype)
        return np.concatenate([zeros, head, self._data[: count - len(head)]])

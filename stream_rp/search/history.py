"""Any template's SNR series over a detector's last seconds, rebuilt from the surrogates."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.core.transform import output_series, transform_plan
from stream_rp.factors.model import Factors, Group
from stream_rp.search.correlator import Correlator, output_spectra

SERIES_RATE_HZ = 1024
"""The complex SNR has no negative frequencies, so this rate holds all of it."""
STEP = RATE_HZ // SERIES_RATE_HZ
"""The samples of strain to one of the series. Here, times count the samples of the series."""
_FULL_SCALE = 30000
"""The integer for a coefficient of 1, which none of a unit-norm template exceeds."""


class Outputs:
    """The surrogates' outputs in one stride. They hold as long as the sliding buffer keeps it."""

    def __init__(self, correlator: Correlator) -> None:
        self.factors: Factors = correlator.factors
        self.variance = correlator.output_variance
        self.sensitivity = correlator.sensitivity
        self.known = Segment(*(sample // STEP for sample in correlator.known()))
        self._buffer = correlator.buffer
        self._pushes = correlator.buffer.pushes
        self._plan = transform_plan(SERIES_RATE_HZ * correlator.length_s)
        self._series: dict[int, Array] = {}

    def fill(self, number: int, rows: Array | slice, segment: Segment, out: Array) -> None:
        """Put conj(z) of some of a group's templates into the (templates, times) `out`.

        z_i(t) = sum_j conj(Q_ij) y_j(t). Times that are not known are left as they are.
        """
        first = max(segment.start, self.known.start)
        last = min(segment.end, self.known.end)
        if first < last:
            group = self.factors.groups[number]
            if number not in self._series:
                spectra = output_spectra(group.coefficients, *self._cells(group))
                whole = output_series(spectra, self._plan, 0, self.known.end - self.known.start)
                self._series[number] = whole.view(np.complex64)[:, : group.rank]
            series = self._series[number][first - self.known.start : last - self.known.start]
            part = out[:, first - segment.start : last - segment.start]
            # Noise then has a mean SNR^2 of 2.
            scale = np.float32(self.variance[number] ** -0.5)
            np.matmul(group.q[rows] * scale, series.T, out=part)

    def filter(
        self, number: int, coefficients: Array, segment: Segment, out: Array, at: int
    ) -> None:
        """Put conj(z) in a known `segment` into the columns of `out` from `at` on.

        `coefficients` are those of some of a group's templates, from `_own_coefficients`.
        """
        spectra = output_spectra(coefficients, *self._cells(self.factors.groups[number]))
        first = segment.start - self.known.start
        series = output_series(spectra, self._plan, first, segment.end - segment.start)
        scale = np.float32(self.variance[number] ** -0.5 / _FULL_SCALE)
        _transpose(series.view(np.complex64), scale, out, at)

    def _cells(self, group: Group) -> tuple[Array, Array, Array, Array]:
        """Return where a group's cells lie, and the strain's spectra for this stride."""
        rows = self._buffer.rows(self._buffer.pushes - self._pushes)
        return group.lags, group.bin_starts, self._buffer.spectra, rows

    def forget(self) -> None:
        """Free the surrogates' outputs. They can be made again."""
        self._series.clear()


class History:
    """One detector's outputs in the latest stride, and in a stretch that ends `lag_s` before it.

    The correlator must keep `length_s` and `lag_s` together.
    """

    def __init__(self, length_s: int, lag_s: int) -> None:
        self._length = length_s * SERIES_RATE_HZ
        self._lag = lag_s * SERIES_RATE_HZ
        self._hops: deque[tuple[Segment, Outputs]] = deque()
        self._settled: list[tuple[Segment, Outputs]] = []
        self._end = 0
        self.latest: Outputs

    @property
    def stretch(self) -> Segment:
        """The past times that can be read. It is empty at first, and after a jump in time."""
        if not self._settled:
            return Segment(0, 0)
        return Segment(self._settled[0][0].start, self._settled[-1][0].end)

    def add(self, correlator: Correlator) -> None:
        """Take the stride that a correlator has reached."""
        for _, outputs in self._hops:
            outputs.forget()
        self.latest = Outputs(correlator)
        start, end = (sample // STEP for sample in correlator.owned)
        if start != self._end:
            self._hops.clear()
        self._end = end
        hop = correlator.factors.settings.hop_s * SERIES_RATE_HZ
        if end % hop < end - start:
            self._hops.append((Segment(end - hop, end), self.latest))
        oldest = end - self._lag - max(self._length, hop)
        while self._hops and self._hops[0][0].end <= oldest:
            self._hops.popleft()
        self._settled = [pair for pair in self._hops if pair[0].end <= end - self._lag]

    def read_latest(self, templates: Array, segment: Segment, out: Array) -> None:
        """Put conj(z) in or near the latest stride into `out`. `templates` are sorted by group."""
        for number, rows, own in self._by_group(templates):
            self.latest.fill(number, rows, segment, out[own])

    def read_stretch(self, templates: Array, out: Array) -> None:
        """Put conj(z) in the whole `stretch` into the first columns of `out`.

        A few templates are cheaper to filter with than all the surrogates of their groups.
        """
        origin = self.stretch.start
        for number, rows, own in self._by_group(templates):
            filtered: Group | None = None
            for segment, outputs in self._settled:
                group = outputs.factors.groups[number]
                if group is not filtered:  # The epoch may change within the stretch.
                    coefficients = _own_coefficients(group, rows)
                    filtered = group
                outputs.filter(number, coefficients, segment, out[own], segment.start - origin)

    def _by_group(self, templates: Array) -> Sequence[tuple[int, Array, slice]]:
        """Return each group's number, the rows of `templates` in it, and where they stand."""
        numbers, rows = self.latest.factors.places[templates].T
        edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1), len(numbers)]
        parts = map(slice, edges[:-1], edges[1:])
        return [(int(numbers[own.start]), rows[own], own) for own in parts]


def _own_coefficients(group: Group, rows: Array) -> Array:
    """Return some templates' coefficients Q B, in the form of the surrogates'."""
    weights = group.q[rows].T * np.float32(_FULL_SCALE)
    # A surrogate's real part meets Q, and its imaginary part i Q.
    matrix = np.ascontiguousarray(np.stack([weights, 1j * weights], axis=1)).view(np.float32)
    values = group.coefficients.astype(np.float32) @ matrix.reshape(2 * group.rank, -1)
    return np.asarray(np.rint(values, out=values), np.int16)


@kernel
def _transpose(series: Array, scale: np.float32, out: Array, at: int) -> None:
    """Put the first columns of `series`, scaled, into the rows of `out` from column `at` on."""
    for row in range(len(out)):
        own = out[row, at:]
        for t in range(len(series)):
            own[t] = series[t, row] * scale

"""Runs the scan's kernel on the groups of one epoch, with room for each thread."""

import math
import threading

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import Addresses, aligned
from stream_rp.core.parallel import Mapper, thread_count
from stream_rp.core.vectors import LANES
from stream_rp.factors.model import Factors
from stream_rp.search import scan_tables
from stream_rp.search.correlator import Correlator
from stream_rp.search.products import columns_for
from stream_rp.search.scan import scan_groups
from stream_rp.search.scan_plan import plan_scans
from stream_rp.search.scan_tables import ROOM, STRIDE
from stream_rp.search.triggers import PEAK, join
from stream_rp.settings import SearchSettings

_FEWEST_SHARED = 16
"""Fewer groups than this are scanned in less time than it takes to wake a thread."""
_SPARE_PEAKS = 4096
"""The kernel hands its peaks over after the group with which it has found so many."""


class Scanner:
    """Finds the peaks that reach each group's threshold."""

    def __init__(
        self, factors: Factors, search: SearchSettings, thresholds: Array, mapper: Mapper = map
    ) -> None:
        self.plan = plan_scans(factors, search, thresholds)
        self._seconds = math.ceil(search.stride_s)
        self.mapper = mapper
        self._threads = threading.local()

    def scan(
        self, correlator: Correlator, numbers: Array, *, is_steady: bool
    ) -> tuple[Array, Array]:
        """Return some groups' rows of `PEAK` in the latest stride, and all groups' of `STRIDE`.

        If the noise `is_steady`, the screen counts on what it adds to a peak's energy.
        """
        strides = np.zeros(len(self.plan.groups), STRIDE)
        strides["sigma"] = np.sqrt(correlator.output_variance)
        strides["steady_variance"] = correlator.variance * is_steady
        addresses = Addresses()
        strides["whole_bands"] = addresses.of_rows(correlator.presence.whole_bands)
        buffer = correlator.buffer.spectra, correlator.buffer.offsets()

        def scan_some(own: Array) -> Array:
            room, peaks = self._room()
            found = []
            while len(own):
                done, count = scan_groups(
                    self.plan.groups,
                    self.plan.tiers,
                    strides,
                    own,
                    self._seconds,
                    buffer,
                    room,
                    peaks,
                )
                found.append(peaks[:count].copy())
                own = own[done:]
            return found[0] if len(found) == 1 else join(found, PEAK)

        threads = thread_count(self.mapper)
        if threads == 1 or len(numbers) < _FEWEST_SHARED:
            return scan_some(numbers), strides
        return join(self.mapper(scan_some, _shares(numbers, threads)), PEAK), strides

    def _room(self) -> tuple[Array, Array]:
        """Return this thread's `ROOM`, and its room for peaks."""
        own = self._threads
        if not hasattr(own, "room"):
            sizes = self._room_sizes()
            own.addresses = Addresses()
            parts = (own.addresses.of(aligned(sizes[name])) for name in ROOM.names or ())
            own.room = np.array([tuple(parts)], ROOM)
            most = self._seconds * self.plan.groups["templates"].max()
            own.peaks = np.empty(most + _SPARE_PEAKS, PEAK)
        return own.room, own.peaks

    def _room_sizes(self) -> dict[str, int]:
        """Return how many elements of 4 bytes each part of a `ROOM` needs."""
        groups, tiers = self.plan.groups, self.plan.tiers
        templates, rank = int(groups["templates"].max()), int(groups["rank"].max())
        width = columns_for(rank) * LANES
        bins, samples = int(tiers["bins"].max()), int(tiers["samples"].max())
        # A second, its margins and edges, and the rest of a vector.
        times = 2 * int(tiers["rate_hz"].max())
        return {
            "outputs": width * bins,
            "transform": samples * LANES,
            "series": samples * width,
            "energies": times,
            "times": times,
            "units": times,
            "basis": 2 * rank * times,
            "powers": scan_tables.TEMPLATES_AT_ONCE * times,
            "rows": templates + 1,
            "starts": (1 + scan_tables.MOST_SAMPLES) * templates,
            "best": (1 + scan_tables.TIME_BINS) * templates,
            "weights": 2 * width,
            "values": 2 * scan_tables.INTERPOLATOR_WIDTH,
            "phases": 2 * (bins + 4 * LANES),
        }


def _shares(numbers: Array, threads: int) -> list[Array]:
    """Cut groups into ever smaller shares, so that the threads end together with few hand-overs."""
    shares = []
    while len(numbers):
        size = max(len(numbers) // (2 * threads), _FEWEST_SHARED // 2)
        shares.append(numbers[:size])
        numbers = numbers[size:]
    return shares

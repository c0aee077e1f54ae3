"""The candidates by inverse false-alarm rate (IFAR), beside what noise alone would give.

In the time T, noise gives a Poisson number of candidates at or above an IFAR, with the mean

    N = T / IFAR.
"""

import heapq
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special, stats

from stream_rp.core.time import RATE_HZ, Segment, coalesce, subtract, total_length
from stream_rp.significance.signal_times import SignalTimes

_SHORTEST_IFAR_S = 3.0
"""Candidates are clustered over 0.75 s, so their number levels off below about this."""
# These are choices, which keep the page small and leave room in the plot for the noise.
_LONGEST_IFAR_S = 100 * 365.25 * 86400
_BEYOND_OBSERVED = 1e4
"""The plot ends at that IFAR, or at so many times the time observed, if this is longer."""
_MOST_CANDIDATES = 1000
_BAND_POINTS = 400


class Foreground:
    """Counts the candidates at zero lag, published or not, and the time that they came from.

    The times around `injected_ns` count for neither, as they do not for the background.
    """

    def __init__(self, injected_ns: Iterable[int] = ()) -> None:
        self._injected = SignalTimes(injected_ns)
        self._others_s: list[float] = []
        """A heap of the longest IFARs, without those of confident signals."""
        self._confident_s: list[float] = []
        self._observed = 0
        self.searched_s = 0.0
        """The time in which any detector was searched, that of the injections included."""

    def add_time(self, searched: Iterable[Segment]) -> None:
        """Take more times that any detector has searched."""
        for segment in coalesce(searched):
            self.searched_s += (segment.end - segment.start) / RATE_HZ
            self._observed += total_length(subtract([segment], self._injected.near(segment)))

    def add_candidate(self, sample: int, far_hz: float, *, is_confident: bool = False) -> None:
        """Take a candidate, with its rate from the final background.

        One that `is_confident` has been taken out of that background, as a signal.
        """
        if far_hz * _SHORTEST_IFAR_S > 1 or self._injected.near(Segment(sample, sample + 1)):
            return
        if is_confident:
            self._confident_s.append(1 / far_hz)
        elif len(self._others_s) < _MOST_CANDIDATES:
            heapq.heappush(self._others_s, 1 / far_hz)
        else:
            heapq.heappushpop(self._others_s, 1 / far_hz)

    def view(self) -> dict[str, Any]:
        """Return the plot: two curves of counts, and the bands of 1, 2 and 3 sigma."""
        observed_s = self._observed / RATE_HZ
        is_full = len(self._others_s) == _MOST_CANDIDATES
        shortest_s = self._others_s[0] if is_full else _SHORTEST_IFAR_S
        longest_s = max(_LONGEST_IFAR_S, _BEYOND_OBSERVED * observed_s)
        grid_s = np.geomspace(min(shortest_s, longest_s / 10), longest_s, _BAND_POINTS)
        expected = stats.poisson(observed_s / grid_s)
        bands = [
            [expected.ppf(special.ndtr(side * sigmas)).tolist() for side in (-1, 1)]
            for sigmas in (1, 2, 3)
        ]
        confident_s = [ifar_s for ifar_s in self._confident_s if ifar_s >= shortest_s]
        return {
            "all": _curve([*self._others_s, *confident_s]),
            "without_confident": _curve(self._others_s),
            "confident": len(self._confident_s),
            "observed_s": observed_s,
            "without_injections": bool(self._injected),
            "grid_s": grid_s.round(2).tolist(),
            "bands": bands,
        }


def _curve(ifars_s: Iterable[float]) -> dict[str, list[float]]:
    """Return falling IFARs, and the count at or above each. Of very many, only some are given."""
    falling_s = sorted(ifars_s, reverse=True)
    counts = np.arange(1, len(falling_s) + 1)
    if len(counts) > _MOST_CANDIDATES:
        counts = np.unique(np.geomspace(1, len(counts), _MOST_CANDIDATES).round().astype(int))
    shown_s = [float(f"{falling_s[count - 1]:.4g}") for count in counts]
    return {"ifar_s": shown_s, "count": counts.tolist()}

"""Takes a glitch out of the strain where it hides a signal.

A glitch adds to the SNR of every template that crosses it, spoils its chi-squared, and may outshine
the signal's own peak. So the bursts before a loud trigger are fitted and subtracted, and the stride
is searched again. If that uncovers a signal, the strain stays so, for zero lag and slides alike.
Otherwise the bursts are put back, and ranked as the glitches that they are.

The workers go on with the strain as it came. So their loud triggers are replaced for as long as the
templates reach back to a subtracted glitch.
"""

from collections.abc import Iterator

import numpy as np

from stream_rp.core.arrays import Array, median
from stream_rp.core.time import RATE_HZ, Segment, to_ns, to_samples
from stream_rp.search.bursts import Burst, glitch_strain, loudest_burst
from stream_rp.search.correlator import Correlator, Subtracted
from stream_rp.search.engine import Engine
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import NO_TRIGGERS, by_time, join, leaders, reweighted_snr
from stream_rp.settings import SearchSettings

_LOUD_SNR = 7.0
"""Gaussian noise gives a million templates a trigger this loud about once in ten minutes."""
_FAINTEST_BURST = 10.0
"""A fainter glitch adds about as much to a template that crosses it as the noise does."""
_LEAST_BANDWIDTH_HZ = 2.0
"""A burst of the bandwidth B lasts 1 / (4 pi B) in rms, and its polynomial three times as long. A
narrower one is part of something longer than the second that is fitted, such as scattered light."""
_PAST = 6 * RATE_HZ
"""Bursts are sought this long before a stride. A template that is longer spends so little of its
power in any one second that a glitch hardly moves it."""
_BLOCK = RATE_HZ // 16
_LEAST_EXCESS = 60.0
"""Bursts are sought where three blocks have this much more power than the noise. The faintest has
100, and the noise scatters by 28."""
_MOST_BURSTS = 4
"""So many places are tried in each 8 s, the loudest first. This choice bounds the work."""
_RINGS = Segment(to_samples(-0.125), to_samples(0.3125))
"""The merger times, from a burst, of the templates that could be that burst."""
_MISMATCH = 0.1
_LEAST_GAIN = 50.0
"""A burst and a signal together must have more SNR^2 than one template alone: by that share, which
a signal may leave outside its template, and by the SNR^2 of a trigger that is not noise."""
_CLEAN_SHARE = 0.85
"""A trigger is signal-like if its chi-squared leaves it this share of its SNR."""


class GlitchSubtractor:
    """Serves one detector's sliding buffer in the events stage, for one epoch."""

    def __init__(self, correlator: Correlator, search: SearchSettings) -> None:
        self.correlator = correlator
        self._search = search
        self._engine: Engine | None = None
        self._loudest = NO_TRIGGERS
        """The workers' loudest triggers of the last seconds, one for each block."""

    def review(self, triggers: Array) -> Array:
        """Take the workers' triggers of the latest stride, and return those to go on with."""
        loud = triggers[triggers["snr"] >= _LOUD_SNR]
        if len(loud) == 0:
            return triggers
        correlator = self.correlator
        self._remember(loud)
        # The strain runs ahead of the triggers, so a signal may have passed for a burst.
        for glitch in correlator.subtracted:
            if self._template_snr(glitch.sample) > glitch.snr:
                correlator.put_back(glitch)

        bursts = [(burst, self._subtract(burst)) for burst in self._bursts()]
        if not correlator.subtracted:
            return triggers
        group_of = correlator.factors.templates.group
        groups = np.unique(group_of[loud["template_id"]])
        found = self._search_again(groups)
        if bursts:
            self._keep_what_uncovers(bursts, found)
            if not correlator.subtracted:
                return triggers
            found = self._search_again(groups)
        merged = join([found, triggers[~np.isin(group_of[triggers["template_id"]], groups)]])
        return by_time(merged)

    def _remember(self, loud: Array) -> None:
        oldest_ns = to_ns(self.correlator.owned.start - _PAST + _RINGS.start)
        new = loud[list(leaders(loud["time_ns"], loud["snr"], to_ns(_BLOCK)))]
        self._loudest = join([self._loudest[self._loudest["time_ns"] > oldest_ns], new])

    def _template_snr(self, sample: int) -> float:
        """Return the highest SNR that a template has had from what may be a burst at `sample`."""
        after_ns = self._loudest["time_ns"] - to_ns(sample)
        near = (to_ns(_RINGS.start) < after_ns) & (after_ns < to_ns(_RINGS.end))
        return float(self._loudest["snr"][near].max(initial=0))

    def _bursts(self) -> Iterator[Burst]:
        """Yield the recent bursts that no template fits as well, and are no part of a chirp."""
        correlator = self.correlator
        end = correlator.strain.end
        start = end - (end - correlator.owned.start + _PAST) // _BLOCK * _BLOCK
        variance = float(median(correlator.variance))
        blocks = correlator.strain.read(Segment(start, end)).astype(float).reshape(-1, _BLOCK)
        power = np.sum(blocks**2, axis=1) / variance
        if not power.any():
            return
        excess = np.where(power > 0, power - median(power[power > 0]), 0)

        for block in _loudest_blocks(excess):
            sample = start + block * _BLOCK + _BLOCK // 2
            last = min(sample + RATE_HZ // 2, end)
            second = Segment(last - RATE_HZ, last)
            time_s, reach_s = (sample - second.start) / RATE_HZ, 1.5 * _BLOCK / RATE_HZ
            times_s = time_s - reach_s, time_s + reach_s
            burst = loudest_burst(SnrSource(correlator), second, variance, times_s)
            if burst is None or burst.snr < max(_FAINTEST_BURST, self._template_snr(burst.sample)):
                continue
            if burst.bandwidth_hz < _LEAST_BANDWIDTH_HZ:
                continue
            # A loud inspiral has as much power in the rest of that second.
            in_second = slice(*(max(edge - start, 0) // _BLOCK for edge in second))
            if burst.snr**2 > excess[in_second].sum() / 2:
                yield burst

    def _subtract(self, burst: Burst, signal: np.void | None = None) -> Subtracted:
        """Take a burst's glitch out. Its fit leaves a known `signal` alone."""
        source = SnrSource(self.correlator)
        strain = source.strain(burst.segment)
        if signal is not None:
            strain -= source.whitened_template(signal, burst.segment)
        glitch = Subtracted(burst.sample, burst.snr, burst.segment, glitch_strain(burst, strain))
        self.correlator.subtract(glitch)
        return glitch

    def _keep_what_uncovers(self, bursts: list[tuple[Burst, Subtracted]], found: Array) -> None:
        """Put the bursts back, and subtract for good those that have hidden a signal in `found`."""
        for burst, glitch in bursts:
            self.correlator.put_back(glitch)
            if (signal := _signal_beside(burst, found)) is None:
                continue
            alone = (1 + _MISMATCH) * self._template_snr(burst.sample) ** 2 + _LEAST_GAIN
            if burst.snr**2 + signal["snr"] ** 2 > alone:
                self._subtract(burst, signal)

    def _search_again(self, groups: Array) -> Array:
        if self._engine is None:
            self._engine = Engine(self.correlator, self._search)
        return self._engine.search_again(groups)


def _loudest_blocks(excess: Array) -> Iterator[int]:
    """Yield the blocks around which the `excess` power is highest."""
    left = np.convolve(excess, np.ones(3), "same")
    for _ in range(_MOST_BURSTS * -(-len(excess) * _BLOCK // (8 * RATE_HZ))):
        block = int(np.argmax(left))
        if left[block] < _LEAST_EXCESS:
            return
        left[max(block - 2, 0) : block + 3] = 0
        yield block


def _signal_beside(burst: Burst, triggers: Array) -> np.void | None:
    """Return the loudest signal-like trigger within a second of a burst, or else a later one."""
    after_ns = triggers["time_ns"] - to_ns(burst.sample)
    snr = reweighted_snr(triggers)
    is_signal = snr >= np.maximum(_LOUD_SNR, _CLEAN_SHARE * triggers["snr"])
    for reach in RATE_HZ, _PAST:
        near = is_signal & (-to_ns(_RINGS.end) <= after_ns) & (after_ns < to_ns(reach))
        if near.any():
            signal: np.void = triggers[near][np.argmax(snr[near])]
            return signal
    return None

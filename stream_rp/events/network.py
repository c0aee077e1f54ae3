"""The coherent look: a single against the other detectors, at the true time and in time slides.

A slide sets the single against another time in the others' last seconds. Signals that are sure
are cut out of those first, so the stretch ends a little before the present.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, append_segment, subtract
from stream_rp.events.clustering import SAME_SIGNAL_NS
from stream_rp.events.ranking import Alignments, lone_terms, network_term
from stream_rp.events.singles import REACH, Single
from stream_rp.search.correlator import Correlator
from stream_rp.search.history import SERIES_RATE_HZ, STEP, History

LAG_S = 2
"""After this long, it is known whether a time holds a sure signal."""
_STRETCH_S = 8
KEPT_S = _STRETCH_S + LAG_S
_SLIDE_STEP = SERIES_RATE_HZ // 32
"""Slides are as far apart as a signal can be between the LIGO sites, so each is a new trial."""
MARGIN = REACH + 48
"""The samples on each side that a look may read. No two sites are more than 43 ms apart."""
_SINGLE_REACH = SAME_SIGNAL_NS * SERIES_RATE_HZ // NS_PER_S
_GATE_REACH = SERIES_RATE_HZ // 6
_RINGING = 3 * SERIES_RATE_HZ // 2
"""A glitch still rings templates this long after its trigger, since their inspirals reach back."""
_SUMMARY = np.dtype([("sample", int), ("values", float, 3), ("is_loud_glitch", bool)])


@dataclass(frozen=True)
class Look:
    """A single's ranking."""

    single: Single
    live: tuple[str, ...]
    """The detectors that were on."""
    terms: dict[str, float]
    slid: Array
    """The ranking in each time slide. One detector alone has just one, with its own ranking."""

    @property
    def ranking(self) -> float:
        """The ranking at the true times."""
        return sum(self.terms.values())


class Site:
    """One detector's last seconds: its SNR series, its singles, and when it was on or gated."""

    def __init__(self) -> None:
        self.history = History(_STRETCH_S, LAG_S)
        self.singles: list[Single] = []
        self._table = np.empty(0, _SUMMARY)
        self._searched: list[Segment] = []
        self._gates: list[Segment] = []
        self._cuts: Sequence[Segment] = ()
        self._slid_times: Array | None = None

    def advance(self, correlator: Correlator, cuts: Sequence[Segment]) -> None:
        """Go on to the stride that a correlator has reached. Slides avoid the `cuts`."""
        before = self.history.stretch
        self.history.add(correlator)
        owned = correlator.owned
        oldest = min(self.history.stretch.start * STEP, owned.start) - 2 * RATE_HZ
        oldest = max(oldest, owned.start - 2 * KEPT_S * RATE_HZ)
        samples = self._table["sample"] * STEP
        recent = (oldest < samples) & (samples < owned.start)
        self.singles = list(compress(self.singles, recent))
        self._table = self._table[recent]
        for own, new in ((self._searched, correlator.searched), (self._gates, correlator.gates)):
            own[:] = [Segment(s.start, min(s.end, owned.start)) for s in own if s.end > oldest]
            own[:] = [segment for segment in own if segment.start < segment.end]
            for segment in new:
                if segment.end > owned.start:
                    append_segment(own, Segment(max(segment.start, owned.start), segment.end))
        if self._gates:
            self._gates = subtract(self._gates, [correlator.lifted])
        if self.history.stretch != before or cuts != self._cuts:
            self._slid_times = None
        self._cuts = tuple(cuts)

    def add(self, singles: Sequence[Single]) -> None:
        """Take the latest stride's singles."""
        rows = [(s.sample, (s.snr, s.log_noise, s.highest_snr), s.is_loud_glitch) for s in singles]
        self.singles += singles
        self._table = np.concatenate([self._table, np.array(rows, _SUMMARY)])

    @property
    def slid_times(self) -> Array:
        """The past times that slides can use, in samples of the series."""
        if self._slid_times is None:
            stretch = self.history.stretch
            times = np.arange(stretch.start + MARGIN, stretch.end - MARGIN, _SLIDE_STEP)
            self._slid_times = times[_within(times, subtract(self._searched, self._cuts), 0)]
        return self._slid_times

    def gated(self, times: Array) -> Array:
        """Tell which of some times are near a gate."""
        return _within(times, self._gates, _GATE_REACH)

    def disturbed(self, times: Array) -> Array:
        """Tell which of some times follow closely on a loud glitch."""
        since = times[:, None] - self._table["sample"][self._table["is_loud_glitch"]]
        return np.asarray(np.any((since > 0) & (since < _RINGING), axis=1))

    def is_clean(self, time: int) -> bool:
        """Tell whether no gate or loud glitch spoils the SNR series around a time."""
        times = np.array([time])
        return not (self.gated(times) | self.disturbed(times + _SINGLE_REACH))[0]

    def singles_at(self, times: Array) -> Array:
        """Return the SNR, ln(1 + G) and highest SNR of the single near each time, or zeros."""
        columns = (self._table[name].copy() for name in ("sample", "values"))
        return _loudest_near(np.ascontiguousarray(times), *columns)


@kernel
def _loudest_near(times: Array, samples: Array, values: Array) -> Array:
    """Return, as a column for each time, the nearby row of `values` that begins highest."""
    found = np.zeros((values.shape[1], len(times)))
    for row in range(len(samples)):
        for t in range(len(times)):
            if abs(times[t] - samples[row]) <= _SINGLE_REACH and values[row, 0] > found[0, t]:
                for j in range(len(found)):
                    found[j, t] = values[row, j]
    return found


def slide_count(live: Sequence[str], sites: Mapping[str, Site]) -> int:
    """Return how many slides a set of detectors has at present."""
    return min(len(sites[name].slid_times) for name in live) if len(live) > 1 else 1


def look(
    single: Single, live: tuple[str, ...], sites: Mapping[str, Site], threshold: float
) -> Look:
    """Rank a single of the latest stride with the detectors that are `live`."""
    terms = lone_terms(single)
    slid = np.full(slide_count(live, sites), sum(terms.values()))
    terms["network"] = 0.0
    others = {name: sites[name] for name in live if name != single.detector}
    if not others or single.posterior is None:
        return Look(single, live, terms, slid)
    templates = single.posterior.templates

    series = np.zeros((len(others), len(templates), 2 * MARGIN + 1), np.complex64)
    window = Segment(single.sample - MARGIN, single.sample + MARGIN + 1)
    for site, own in zip(others.values(), series, strict=True):
        site.history.read_latest(templates, window, own)
    times = np.full((1, len(others)), single.sample)
    aligned = _align(single, others, series, times, [window.start] * len(others))
    terms["network"] = float(network_term(single, aligned, threshold)[0])

    if len(slid):
        stretches = [site.history.stretch for site in others.values()]
        longest = max(end - start for start, end in stretches)
        series = np.empty((len(others), len(templates), longest), np.complex64)
        times = np.empty((len(slid), len(others)), int)
        for d, site in enumerate(others.values()):
            site.history.read_stretch(templates, series[d])
            # The other detectors are slid against each other too.
            times[:, d] = np.roll(site.slid_times[-len(slid) :], d * len(slid) // len(others))
        aligned = _align(single, others, series, times, [start for start, _ in stretches])
        slid += network_term(single, aligned, threshold)
    return Look(single, live, terms, slid)


def _align(
    single: Single, others: Mapping[str, Site], series: Array, times: Array, origins: Sequence[int]
) -> Alignments:
    """Gather what the others have at the (p, d) `times`. Each series starts at its origin."""
    sigmasq = []
    for site in others.values():
        outputs = site.history.latest
        number, row = outputs.factors.places[single.trigger["template_id"]]
        sigmasq.append(outputs.factors.groups[number].sigmasq[row] * outputs.sensitivity[number])
    by_site = list(zip(others.values(), times.T, strict=True))
    snr, log_noise, highest = np.stack([site.singles_at(own) for site, own in by_site], axis=-1)
    return Alignments(
        detectors=tuple(others),
        sensitivities=np.sqrt(np.array(sigmasq, float) / single.trigger["sigmasq"]),
        series=series,
        centres=times - np.array(origins),
        silent=np.column_stack([site.gated(own) for site, own in by_site]),
        disturbed=np.column_stack([site.disturbed(own) for site, own in by_site]),
        single_snr=snr,
        single_log_noise=log_noise,
        tested_snr=highest,
    )


def _within(times: Array, segments: Sequence[Segment], reach: int) -> Array:
    """Tell which times of the series lie within `reach` of some segments of strain."""
    inside = np.zeros(len(times), bool)
    for start, end in segments:
        inside |= (start // STEP - reach <= times) & (times < end // STEP + reach)
    return inside

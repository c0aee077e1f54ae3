"""Any template's SNR in one detector's last seconds, through the factors that made its triggers.

With Q the weights of a group and y_j(t) the output of its surrogate j, template i has the SNR

    z_i(t) = sum_j conj(Q_ij) y_j(t) / sqrt(v),

where v is the group's variance, so that noise gives <|z|^2> = 2. Its phase is that of PyCBC's
matched filter. The correlator's kernels work with the conjugate, which never leaves this module.
"""

import copy
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

from stream_rp.bank.harmonic_kinds import HARMONICS
from stream_rp.coherent.extrinsic import INCLINATIONS
from stream_rp.core.arrays import Array, phasors, wrapped
from stream_rp.core.time import RATE_HZ, Segment, subtract, to_ns
from stream_rp.core.transform import output_series
from stream_rp.factors.harmonic_priors import harmonic_priors
from stream_rp.factors.model import Factors, Group
from stream_rp.factors.waveform import whitened_waveform
from stream_rp.noise.psd import FREQUENCIES_HZ
from stream_rp.search.chisq import chisq_of_parts
from stream_rp.search.correlator import Correlator, Subtracted
from stream_rp.search.presence import Presence
from stream_rp.search.triggers import PEAK

_KEPT_SPECTRA, _KEPT_SERIES = 8, 48
"""So many groups' outputs are kept, since a stride's follow-ups read each several times."""


class SnrSource:
    """A read-only view of one detector, as it stands after one stride.

    It holds until the detector's next stride, and raises RuntimeError if it is read later. What it
    returns may be kept. Times are merger times, in samples at `RATE_HZ` unless a rate is given.
    """

    def __init__(self, correlator: Correlator) -> None:
        self._correlator = correlator
        self._strain_end = correlator.strain.end
        self._spectra: dict[tuple[int, ...], Array] = {}
        """The conj(Y) that have been read, by group, kind of harmonic and how many strides ago."""
        self._outputs: dict[tuple[int, ...], Array] = {}
        """Their conj(y), by the rate too."""
        self._normalized_ago: int | None = None

    @property
    def factors(self) -> Factors:
        """The factors in use."""
        return self._correlator.factors

    @cached_property
    def owned(self) -> Segment:
        """The times whose triggers this stride reports, but for each template's `head_start`."""
        return self._current.owned

    @cached_property
    def known(self) -> Segment:
        """The times for which all groups have an SNR. They end a little after `owned` does."""
        correlator = self._current
        oldest = correlator.known(correlator.kept).start + correlator.head_start
        return Segment(max(oldest, correlator.filled_from), correlator.known().end)

    def head_start(self, template: int) -> int:
        """Return by how many samples a template's times are later than `owned` and `known`."""
        return int(self.factors.head_starts[self.factors.templates.group[template]])

    def knows(self, template: int, sample: int) -> bool:
        """Tell whether a template has an SNR at some time."""
        return self.known.start < sample < self.known.end + self.head_start(template)

    @cached_property
    def searched(self) -> tuple[Segment, ...]:
        """The recent times that have been searched."""
        return tuple(self._current.searched)

    @cached_property
    def gates(self) -> tuple[Segment, ...]:
        """The recent gates, but for one that has been lifted."""
        correlator = self._current
        return tuple(subtract(correlator.gates, [correlator.lifted])) if correlator.gates else ()

    @cached_property
    def flagged(self) -> tuple[Segment, ...]:
        """The recent times that a data-quality channel has flagged."""
        return tuple(self._current.flagged)

    @cached_property
    def subtracted(self) -> tuple[Subtracted, ...]:
        """The recent glitches that have been taken out of the strain, and so of the SNR."""
        return tuple(self._current.subtracted)

    @property
    def filled_from(self) -> int:
        """The sample at which the noise last changed. The strain before it is not filtered."""
        return self._current.filled_from

    def normalized_at(self, sample: int, template: int) -> "SnrSource":
        """Return a view in which all is normalized as a template's trigger at this time was.

        It differs only soon after a gap, when each stride's templates meet more strain.
        """
        view = copy.copy(self)
        last = self.owned.end + self.head_start(template) - 1
        view._normalized_ago = max((last - sample) // self._correlator.stride, 0)
        return view

    def variance(self, groups: Array | int) -> Array:
        """Return the variance of the whitened noise in some groups' bands. It is ideally 1."""
        return np.asarray(self._current.variance[groups])

    def sigmasq(self, templates: Array | int) -> Array:
        """Return some templates' squared SNR at an effective distance of 1 Mpc."""
        groups = self.factors.templates.group[templates]
        sensitivity = self._presence().shares[groups] / self.variance(groups)
        return np.asarray(self.factors.sigmasq[templates] * sensitivity)

    def psd(self, template: int) -> Array:
        """Return the PSD at `FREQUENCIES_HZ` that normalizes a template. It is inf out of band."""
        group = self.factors.templates.group[template]
        whitening = self.factors.whitening
        lowest_hz = max(whitening.band_hz[0], self._presence().lowest_hz[group])
        values = whitening.psd.values * self.variance(group)
        return np.where(lowest_hz <= FREQUENCIES_HZ, values, np.inf)

    def strain(self, segment: Segment) -> Array:
        """Return the whitened strain, with zeros where it is forgotten or has yet to come."""
        held = self._current.strain.read(Segment(segment.start, min(segment.end, self.strain_end)))
        return np.concatenate([held, np.zeros(segment.end - segment.start - len(held), held.dtype)])

    @property
    def strain_end(self) -> int:
        """The sample up to which there is whitened strain."""
        return self._strain_end

    def series(
        self, templates: Array, segment: Segment, rate_hz: int = RATE_HZ, out: Array | None = None
    ) -> Array:
        """Return the complex SNR z of some templates. It is zero at times that they do not know.

        Parameters
        ----------
        templates : (n,) ids
            It is quickest if those of one group stand together.
        segment
            The times, in samples at `rate_hz`.
        rate_hz
            `RATE_HZ`, or half of it. z has no negative frequencies, so the half holds all of it.
        out : (n, times) complex64, optional
            An array of zeros to fill.
        """
        if out is None:
            out = np.zeros((len(templates), segment.end - segment.start), np.complex64)
        rows = self.factors.templates.group_row[templates]
        for number, own in self._runs(templates):
            q = self.factors.groups[number].rows_of_q(rows[own])
            self._rebuild(number, q, segment, rate_hz, out[own])
        return out

    def harmonics(
        self, templates: Array, segment: Segment, rate_hz: int = RATE_HZ, out: Array | None = None
    ) -> Array:
        """Return the same for each template's orthonormal harmonics, as (n, HARMONICS, times).

        The first is the template's own z. Those that it does not have are zero.
        """
        times = segment.end - segment.start
        if out is None:
            out = np.zeros((len(templates), HARMONICS, times), np.complex64)
        self.series(templates, segment, rate_hz, out[:, 0])
        for number, places, members in self._with_harmonics(templates):
            group = self.factors.groups[number]
            raw = [out[places, :1, :times]]
            for kind, own in enumerate(group.harmonics, 1):
                q = own.rows_of_q(own.rows_of(members).ravel())
                snrs = np.zeros((len(q), times), np.complex64)
                self._rebuild(number, q, segment, rate_hz, snrs, kind)
                raw.append(snrs.reshape(len(members), -1, times))
            mixed = group.orthonormalizers[members, 1:] @ np.concatenate(raw, axis=1)
            out[places[:, None], group.harmonic_places[1:], :times] = mixed
        return out

    def harmonic_priors(self, templates: Array) -> Array:
        """Return what is expected of those harmonics, as `coherent_sum` takes it."""
        priors = np.zeros((len(templates), HARMONICS, INCLINATIONS), np.float32)
        for number, places, members in self._with_harmonics(templates):
            priors[places] = harmonic_priors(self.factors.groups[number], members, INCLINATIONS)
        return priors

    def series_of_groups(self, numbers: list[int], segment: Segment, rate_hz: int) -> Array:
        """Return the same for all templates of some groups, in the order of their rows."""
        groups = [self.factors.groups[number] for number in numbers]
        shape = sum(group.size for group in groups), segment.end - segment.start
        out = np.zeros(shape, np.complex64)
        first = 0
        for number, group in zip(numbers, groups, strict=True):
            self._rebuild(number, group.q, segment, rate_hz, out[first : first + group.size])
            first += group.size
        return out

    def surrogates(self, number: int, segment: Segment) -> Array:
        """Return the (rank, times) outputs y / sqrt(v) of a group's surrogates.

        A waveform that is q B, for a row q like those of Q, has the SNR conj(q) @ y.
        """
        rank = self.factors.groups[number].rank
        out = np.zeros((rank, segment.end - segment.start), np.complex64)
        self._rebuild(number, np.eye(rank, dtype=np.complex64), segment, RATE_HZ, out)
        return out

    def peak(self, template: int, segment: Segment) -> np.void | None:
        """Return a template's loudest point in `segment` as a trigger, however weak it is."""
        correlator = self._current
        number, group, row = self._place(template)
        strides = range(correlator.spare)
        ago = next((n for n in strides if correlator.known(n, number).start <= segment.start), 0)
        known = correlator.known(ago, number)
        first = max(segment.start, known.start) - known.start
        last = min(segment.end, known.end) - known.start
        if first >= last:
            return None
        spectrum = _spectrum(self._output_spectra(number, 0, ago), group.rows_of_q(row))
        length = correlator.length_s * RATE_HZ
        series = fft.ifft(spectrum, length, norm="forward")
        turns = (first + _vertex(np.abs(series[first:last]).astype(float) ** 2)) / length

        terms = spectrum * phasors(wrapped(2 * np.pi * turns * np.arange(len(spectrum))))
        below = np.concatenate([[0], np.cumsum(terms, dtype=complex)])
        parts = np.diff(below[[*group.band_edges[row].tolist(), len(terms)]])
        shares = group.band_power[row] * correlator.presence.whole_bands[number]
        snr = below[-1]
        found = (number, row, turns, snr.real, snr.imag, *chisq_of_parts(parts, shares))
        trigger: np.void = correlator.as_triggers(np.array([found], PEAK), ago)[0]
        return trigger

    def whitened_template(
        self, trigger: np.void, segment: Segment, amplitudes: Array | None = None
    ) -> Array:
        """Return the whitened strain in `segment` that would give just this trigger.

        With the (HARMONICS,) `amplitudes`, its waveform is that unit-norm sum of harmonics.
        """
        template = int(trigger["template_id"])
        number, group, row = self._place(template)
        # A signal gives the output a times its amplitude, where a is its share in the data.
        size = trigger["snr"] * self.variance(number) * self._scale(number, 0)
        q = group.rows_of_q(row) * np.complex64(size * np.exp(1j * trigger["phase"]))
        after_ns = int(trigger["time_ns"]) - to_ns(segment.start)
        waveform = partial(
            whitened_waveform,
            hop_s=self.factors.settings.hop_s,
            merger_ns=after_ns,
            samples=segment.end - segment.start,
        )
        if amplitudes is None:
            return waveform(group, q)

        member = self.factors.harmonic_rows[template]
        raw = np.zeros(HARMONICS, np.complex64)
        places = group.harmonic_places
        raw[places] = amplitudes[places] @ group.orthonormalizers[member].conj()
        strain = waveform(group, q * raw[0])
        for own in group.harmonics:
            rows = own.rows_of(np.array([member]))[0]
            strain += waveform(own, np.float32(size) * raw[own.places] @ own.rows_of_q(rows))
        return strain

    @property
    def _current(self) -> Correlator:
        if self._correlator.strain.end != self._strain_end:
            raise RuntimeError("an SnrSource was read after its detector's next stride")
        return self._correlator

    def _place(self, template: int) -> tuple[int, Group, int]:
        """Return the number of a template's group, that group, and the template's row in it."""
        table = self.factors.templates
        number = int(table.group[template])
        return number, self.factors.groups[number], int(table.group_row[template])

    def _runs(self, templates: Array) -> Iterator[tuple[int, slice]]:
        """Yield the number of each group whose templates stand together, and where they do."""
        numbers = self.factors.templates.group[templates]
        edges = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1).tolist(), len(numbers)]
        for first, end in pairwise(edges):
            yield int(numbers[first]), slice(first, end)

    def _with_harmonics(self, templates: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield the same for the templates that have harmonics, with their `harmonic_rows`."""
        members = self.factors.harmonic_rows[templates].astype(int)
        for number, own in self._runs(templates):
            if len(places := own.start + np.flatnonzero(members[own] >= 0)):
                yield number, places, members[places]

    def _presence(self, ago: int = 0) -> Presence:
        return self._current.presence_at(
            ago if self._normalized_ago is None else self._normalized_ago
        )

    def _scale(self, number: int, ago: int) -> np.float32:
        """Return 1 / sqrt(v), for the part of a group's templates that has met strain."""
        variance = self._current.variance[number] * self._presence(ago).shares[number]
        return np.float32(variance**-0.5)

    def _parts(self, number: int, segment: Segment, rate_hz: int) -> Iterator[tuple[int, Segment]]:
        """Yield the known parts of `segment`, each with how many strides ago a group knew it."""
        correlator = self._current
        step = RATE_HZ // rate_hz
        latest = correlator.known(0, number)
        start = max(segment.start * step, self.known.start)
        end = min(segment.end * step, latest.end)
        while start < end:
            oldest_reaching = min((latest.end - end) // correlator.stride, correlator.kept)
            ago = 0 if start >= latest.start else oldest_reaching
            first = max(start, latest.start - ago * correlator.stride)
            yield ago, Segment(first // step, end // step)
            end = first

    def _rebuild(
        self, number: int, q: Array, segment: Segment, rate_hz: int, out: Array, kind: int = 0
    ) -> None:
        """Put into `out` the SNR of the waveforms that have the rows `q` of one group's Q.

        A `kind` above 0 counts through the group's further harmonics.
        """
        for ago, part in self._parts(number, segment, rate_hz):
            first = part.start - self._correlator.known(ago, number).start * rate_hz // RATE_HZ
            count = part.end - part.start
            outputs = self._surrogate_outputs(number, kind, ago, rate_hz)[first : first + count]
            own = out[:, part.start - segment.start : part.end - segment.start]
            np.matmul(q * self._scale(number, ago), outputs[:, : q.shape[1]].T, out=own)
            np.conjugate(own, out=own)

    def _surrogate_outputs(self, number: int, kind: int, ago: int, rate_hz: int) -> Array:
        """Return the (times, at least rank) conj(y), in all that one stride knew."""
        key = number, kind, ago, rate_hz
        if key not in self._outputs:
            correlator = self._correlator
            samples, count = rate_hz * correlator.length_s, correlator.valid * rate_hz // RATE_HZ
            series = output_series(self._output_spectra(number, kind, ago), samples, 0, count)
            _keep(self._outputs, key, series.view(np.complex64), _KEPT_SERIES)
        return self._outputs[key]

    def _output_spectra(self, number: int, kind: int, ago: int) -> Array:
        if (number, kind, ago) not in self._spectra:
            group = self.factors.groups[number]
            spectra = self._correlator.outputs((group, *group.harmonics)[kind], ago)
            _keep(self._spectra, (number, kind, ago), spectra, _KEPT_SPECTRA)
        return self._spectra[number, kind, ago]


def _keep(kept: dict[Any, Array], key: tuple[int, ...], array: Array, most: int) -> None:
    """Add an array to the latest few."""
    if len(kept) == most:
        del kept[next(iter(kept))]
    kept[key] = array


def _spectrum(outputs: Array, q: Array) -> Array:
    """Return the spectrum of one template's z, given the surrogates' conjugate output spectra."""
    spectra = outputs.view(np.complex64)
    columns, _, surrogates = spectra.shape
    weights = np.zeros(columns * surrogates, np.complex64)
    weights[: len(q)] = q
    parts = spectra @ weights.reshape(columns, surrogates, 1)
    return np.asarray(parts.sum(axis=0)[:, 0].conj())


def _vertex(power: Array) -> float:
    """Return where the largest value lies, by the parabola through it and its two neighbours."""
    top = int(np.argmax(power))
    if not 0 < top < len(power) - 1:
        return float(top)
    left, centre, right = power[top - 1 : top + 2]
    return float(top + 0.5 * (right - left) / max(2 * centre - left - right, 1e-30))

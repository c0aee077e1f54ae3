"""What a factorization holds. A worker needs this module and no waveform code.

The whitened, unit-norm templates of a group are the rows of a matrix H, which is held as H ~ Q B.
The few rows of B are the surrogates. Only they are correlated with the data, and Q rebuilds each
template's SNR from their outputs.

Each surrogate is cut into overlapping windows in time. With a hop T, window p covers
``2 T - SLACK_S`` seconds of template that end p T before the last sample kept. It is transformed
over 3 T, so its circular correlation with data is exact for the first ``T + SLACK_S`` seconds.

The fields of these classes have the same names in factor files.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property

import numpy as np

from stream_rp.bank.harmonic_kinds import KINDS, PLACES
from stream_rp.bank.table import Bank
from stream_rp.bank.weights import WARNING_THRESHOLD
from stream_rp.core.arrays import Array, ramp
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.factors.sampling import Sampling
from stream_rp.factors.screening import FULL_SCALE, Screen
from stream_rp.factors.templates import Templates
from stream_rp.noise.whitening import FILTER_S, Whitening
from stream_rp.settings import FactorSettings

HOPS_PER_TRANSFORM = 3
"""Two hops of template, and one of exact output."""
SLACK_S = 1 / 8
"""The exact output beyond one hop, which lets a peak on a stride's edge be seen from both sides."""
_END_TAPER_S = 1 / 32
"""The time over which the last window fades out, after the merger."""
CHISQ_BANDS = 16
"""The frequency bands of the chi-squared test. The number is a choice."""
SPARE_ROWS = 8
"""Rows of zeros after the coefficients, since vectors are read past the end of each row."""
NO_HARMONICS = np.empty((0, 1, 1), np.complex64)
"""The `orthonormalizers` of a group that has none."""
LEAD_MARGIN_S = 3
"""Time kept before the longest template starts, for the ringing of its sharp lower edge."""


@dataclass(frozen=True)
class Track:
    """Where some waveforms pass through time and frequency, and how to sample them."""

    grid_hz: Array
    """The coarse grid, on which the waveforms are smooth once the carrier is divided out."""
    survey_hz: Array
    """The frequencies of the coarse waveforms, at which the next two arrays are given."""
    carrier_lead_s: Array
    """The mean time before merger, whose integral is the carrier's phase."""
    longest_lead_s: Array
    """The largest time before merger of any waveform, at this frequency or above."""


@dataclass(frozen=True)
class GroupPlan(Track):
    """The n templates of a group and how to sample them. It holds for every PSD."""

    template_ids: Array
    """(n,) their places in `Factors.templates`."""
    bank_rows: Array
    """(n,) their rows of the bank."""
    cut: int
    """Where all of them end, as a place in `FactorSettings.cuts_hz`."""
    mean_power: Array
    """The mean squared amplitude at `survey_hz` before whitening, on which drift is measured."""
    advance_s: Array
    """(n,) how long before its merger each template ends. All times above count from that end."""

    def members(self, bank: Bank) -> Bank:
        """Return the templates' parameters."""
        return bank.take(self.bank_rows)

    def threshold(self, by_bank_row: Array) -> float:
        """Return the group's threshold in SNR, given `follow_up_thresholds` of the bank."""
        return WARNING_THRESHOLD if self.cut else float(by_bank_row[self.bank_rows].min())


@dataclass(frozen=True)
class HarmonicPlan(Track):
    """One kind of further harmonics, for m of a group's templates. It holds for every PSD."""

    group: int
    kind: int
    """Its place in `KINDS`."""
    rows: Array
    """(m,) the templates' rows in their group, rising. All kinds of a group have the same."""
    in_plane: Array
    beta: Array
    """(m,) the spin that makes each precess, and the angle by which that tilts its orbit."""
    precessing: Array
    """(m,) the share of its signals that are taken to precess."""


@dataclass(frozen=True)
class Filters:
    """The factors of n whitened waveforms at rank r, with k cells kept for each surrogate."""

    post_merger_s: float
    """How much of the waveforms is kept after merger. It is at most the settings'."""
    weights: Array
    scale: float
    """(n, 2 r) 16-bit integers and their scale, which hold `q`. See screening.py."""
    coefficients: Array
    cell_units: Array
    """(k + SPARE_ROWS, 2 r) the paper's B, as its time-frequency cells, sorted by bin.

    Real and imaginary parts alternate. They are 8-bit integers, in (k,) units. A large bank's
    speed and memory both go by their size.
    """
    lags: Array
    """(k,) the window that each coefficient belongs to."""
    bin_starts: Array
    """(bins + 1,) where each frequency bin's coefficients begin."""
    sigmasq: Array
    """(n,) the squared SNR of each waveform at an effective distance of 1 Mpc."""
    snr_loss: Array
    """(n,) the fraction of SNR lost to the low rank and to the coefficients left out."""

    @property
    def size(self) -> int:
        """The number of waveforms."""
        return len(self.weights)

    @property
    def rank(self) -> int:
        """The number of surrogates."""
        return int(self.weights.shape[1]) // 2

    @property
    def q(self) -> Array:
        """(n, r) the paper's Q, scaled so that it rebuilds unit-norm waveforms from B."""
        return self.rows_of_q(slice(None))

    def rows_of_q(self, rows: Array | slice | int) -> Array:
        """Return some of those rows."""
        integers = self.weights[rows].astype(np.float32).view(np.complex64)
        return np.asarray(integers * np.float32(self.scale / FULL_SCALE))

    @property
    def bins(self) -> Array:
        """(k,) the frequency bin of each cell."""
        return np.repeat(np.arange(len(self.bin_starts) - 1), np.diff(self.bin_starts))

    @property
    def cells(self) -> Array:
        """(k, r) the surrogates' values in the cells."""
        floats = self.coefficients[: len(self.lags)] * self.cell_units[:, None]
        return np.asarray(floats.view(np.complex64))

    @cached_property
    def windows(self) -> int:
        """How many windows the surrogates reach back."""
        return int(self.lags.max()) + 1

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return _nbytes(self)


@dataclass(frozen=True)
class Harmonic(Filters):
    """One kind of further harmonics. A template's waveforms of that kind stand together."""

    plan: HarmonicPlan

    @property
    def places(self) -> slice:
        """Where they stand along an axis of harmonics."""
        return PLACES[KINDS[self.plan.kind]]

    def rows_of(self, members: Array) -> Array:
        """Return the (n, harmonics) rows of Q, given n places in `plan.rows`."""
        each = self.size // len(self.plan.rows)
        return np.asarray(members[:, None] * each + np.arange(each))


@dataclass(frozen=True)
class Group(Filters):
    """The factors of n templates."""

    plan: GroupPlan
    look_ahead_loss: Array
    """(n,) the fraction of SNR lost by ending the whitened template soon after merger."""
    band_edges: Array
    """(n, CHISQ_BANDS) the first bins of the bands that hold about equal power."""
    band_power: Array
    """(n, CHISQ_BANDS) the share of power in each of those bands."""
    lag_power: Array
    """(windows,) the mean template's share of power in each window."""
    spectrum: Array
    """(bins,) the mean template's share of power in each frequency bin."""
    sampling: Sampling
    screen: Screen
    harmonics: tuple[Harmonic, ...]
    """The further harmonics of m templates. Workers do not filter them."""
    orthonormalizers: Array
    """(m, h, h) what makes the SNRs of a template and its further harmonics independent.

    It is 1 / L, for the Cholesky factor L of their overlaps. See orthonormal.py.
    """

    @cached_property
    def harmonic_places(self) -> Array:
        """(h,) where those stand along an axis of all harmonics."""
        return np.asarray(np.r_[0, *(own.places for own in self.harmonics)])


@dataclass(frozen=True)
class Factors:
    """A bank, factorized for one whitening filter."""

    bank: Bank
    settings: FactorSettings
    whitening: Whitening
    groups: tuple[Group, ...]
    reach_s: float = math.inf
    """How long the data are. What the templates have before that is left out."""

    def groups_of(self, cut: int) -> list[int]:
        """Return the numbers of one cut's groups."""
        return [number for number, group in enumerate(self.groups) if group.plan.cut == cut]

    @cached_property
    def templates(self) -> Templates:
        """The table of the groups' templates."""
        plans = [group.plan for group in self.groups]
        return Templates(
            bank_row=self._by_id([plan.bank_rows for plan in plans], np.int32),
            cut=self._by_id([plan.cut for plan in plans], np.int8),
            group=self._by_id(range(len(plans)), np.int32),
            group_row=self._by_id([np.arange(len(plan.bank_rows)) for plan in plans], np.int32),
            advance_ns=self._by_id([np.rint(p.advance_s * NS_PER_S) for p in plans], np.int64),
        )

    @cached_property
    def sigmasq(self) -> Array:
        """(templates,) each one's squared SNR at an effective distance of 1 Mpc."""
        return self._by_id([group.sigmasq for group in self.groups], np.float64)

    @cached_property
    def harmonic_rows(self) -> Array:
        """(templates,) each one's place among those of its group that have harmonics, or -1."""
        places = [np.full(group.size, -1) for group in self.groups]
        for own, group in zip(places, self.groups, strict=True):
            for harmonic in group.harmonics[:1]:
                own[harmonic.plan.rows] = np.arange(len(harmonic.plan.rows))
        return self._by_id(places, np.int16)

    def ids_of(self, numbers: Array, rows: Array) -> Array:
        """Return the ids of the templates in some rows of some groups."""
        ids, starts = self._ids_by_group
        return np.asarray(ids[starts[numbers] + rows])

    @cached_property
    def _ids_by_group(self) -> tuple[Array, Array]:
        ids = [group.plan.template_ids for group in self.groups]
        return np.concatenate(ids), np.cumsum([0, *map(len, ids)])

    def sharing_with(self, other: "Factors") -> "Factors":
        """Return these factors with the bank and the tables of others that have the same groups."""
        shared = replace(self, bank=other.bank)
        vars(shared).update(templates=other.templates, _ids_by_group=other._ids_by_group)
        return shared

    def _by_id(self, by_group: Iterable[Array | int], dtype: type) -> Array:
        """Return a column of the table of templates, given each group's values."""
        ids = [group.plan.template_ids for group in self.groups]
        column: Array = np.zeros(max(own.max() for own in ids) + 1, dtype)
        for own, values in zip(ids, by_group, strict=True):
            column[own] = values
        return column

    @cached_property
    def head_starts(self) -> Array:
        """(groups,) by how many samples each sees a merger before one with the whole look-ahead."""
        kept_s = np.array([group.post_merger_s for group in self.groups])
        return np.asarray(np.rint((self.settings.post_merger_s - kept_s) * RATE_HZ), int)

    @cached_property
    def head_starts_ns(self) -> Array:
        """The same in nanoseconds."""
        return np.asarray(self.head_starts * NS_PER_S // RATE_HZ)

    def bandwidth_hz(self, template: int) -> float:
        """Return the standard deviation in frequency of the power of a template's group."""
        return float(self.moments_hz[self.templates.group[template], 1])

    @cached_property
    def moments_hz(self) -> Array:
        """(groups, 2) the mean frequency of each group's power, and its standard deviation."""
        moments = []
        for group in self.groups:
            f = np.arange(len(group.spectrum)) / transform_s(self.settings)
            mean = group.spectrum @ f
            moments.append((mean, np.sqrt(group.spectrum @ (f - mean) ** 2)))
        return np.array(moments)

    @cached_property
    def history_s(self) -> int:
        """How much past data these templates can reach under any PSD."""
        tracks: list[Track] = [group.plan for group in self.groups]
        tracks += [own.plan for group in self.groups for own in group.harmonics]
        longest = max(own.longest_lead_s[0] for own in tracks)
        return int(longest) + LEAD_MARGIN_S + FILTER_S + 2 * transform_s(self.settings)


def _nbytes(value: object) -> int:
    if is_dataclass(value):
        return sum(_nbytes(getattr(value, field.name)) for field in fields(value))
    return sum(map(_nbytes, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)


def transform_s(settings: FactorSettings) -> int:
    """Return the length of each window's transform."""
    return HOPS_PER_TRANSFORM * settings.hop_s


def window_start_s(post_merger_s: float, hop_s: int, lag: Array | int) -> Array:
    """Return when the windows numbered `lag` begin, relative to merger."""
    return np.asarray(post_merger_s + SLACK_S - (lag + 2) * hop_s)


def windows(hop_s: int, count: int, rate_hz: int) -> Array:
    """Return the first `count` windows, shape (count, samples). They sum to one."""
    taper_s = hop_s - SLACK_S
    length_s = hop_s + taper_s
    time_s = np.arange(round(length_s * rate_hz)) / rate_hz
    left_s = length_s - time_s
    rising = ramp(time_s / taper_s)
    shapes = np.tile(rising * ramp(left_s / taper_s), (count, 1))
    shapes[0] = rising * ramp(left_s / _END_TAPER_S)
    return shapes.astype(np.float32)

"""From the groups' factors and the search's settings to the tiers that scan them most cheaply."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_rp.bank.weights import PEAKS_HZ
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import Addresses
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.core.transform import transform_plan
from stream_rp.core.vectors import LANES
from stream_rp.factors.model import Factors, transform_s
from stream_rp.factors.sampling import OFFSETS, RATES_HZ, TAPS, interpolator
from stream_rp.factors.screening import BAND_TOPS_HZ
from stream_rp.search.correlator import PEAK_MARGIN_S, exact_samples
from stream_rp.search.levels import Band, Levels, screen_levels, share_above
from stream_rp.search.products import columns_for
from stream_rp.search.scan_tables import GROUP, INTERPOLATOR_WIDTH, TIER
from stream_rp.search.triggers import EDGE_NS
from stream_rp.settings import SearchSettings

_STEPS = (1, 2, 3, 4)
"""The second tier screens every so many samples."""
_SHORTFALL_SIGMA = 3
"""Without a screen, a peak's nearest sample may fall short by this many standard deviations."""
_SLACK = 0.8
"""The scatter of a parabola's estimate of a peak, in units of the dip between two samples."""
_MOST_TRIGGERS = 8192
_FEWEST_KEPT = 2
"""While something loud rings it, a bank keeps about so many triggers in each time bin, and a group
at least so many. They are choices, which bound the work on a glitch."""

# Nanoseconds on one core with AVX-512, from benchmarks/transform.py. They affect only the speed.
_CELL_NS = 1.2
_TRANSFORM_NS = 3.2
"""For each vector: of a cell's product, and of a sample's transform and energy."""
_PRODUCT_NS = 0.27
"""For one template and surrogate, at a vector of samples."""
_GATHER_NS = 2.0
_CLIMB_NS = 150.0
"""For one surrogate at a sample of high energy, and for a template's loud sample."""


class ScanPlan(NamedTuple):
    """The tables of g groups. They hold for a whole epoch, and point into its factors."""

    groups: Array
    """(g,) of `GROUP`."""
    tiers: Array
    """(g, 2) of `TIER`."""
    addresses: Addresses


class _Option(NamedTuple):
    """One way to scan each of g groups."""

    tiers: Array
    cost_ns: Array
    peak_chance: Array
    """That noise reaches the peak level in a stride."""


def plan_scans(factors: Factors, search: SearchSettings, thresholds: Array) -> ScanPlan:
    """Decide how to scan each group, given their thresholds."""
    addresses = Addresses()
    planner = _Planner(factors, search, thresholds, addresses)
    tiers = planner.cheapest_tiers()

    groups = np.zeros(len(factors.groups), GROUP)
    groups["templates"] = planner.sizes
    groups["rank"] = planner.ranks
    shares = planner.sizes / len(factors.bank)
    groups["most"] = np.clip(np.ceil(_MOST_TRIGGERS * shares), _FEWEST_KEPT, None)
    cells = "coefficients", "cell_units", "lags", "bin_starts"
    for name in (*cells, "weights", "band_edges", "band_power"):
        groups[name] = [addresses.of(getattr(group, name)) for group in factors.groups]
    shape = 2, len(groups), planner.columns.max() * LANES // 2, 2
    scales, mean_weights = np.zeros(shape, np.float32)
    for number, group in enumerate(factors.groups):
        scales[number, : group.rank] = group.scale
        mean_weights[number, : group.rank] = group.screen.mean_weights[:, None]
    groups["scales"] = addresses.of_rows(scales)
    groups["mean_weights"] = addresses.of_rows(mean_weights)
    return ScanPlan(groups, tiers, addresses)


def bandwidths_hz(factors: Factors) -> Array:
    """Return each group's. Power with the shares p_f in the bins f fills 1 / sum(p_f^2) of them."""
    bins = np.array([1 / (group.spectrum @ group.spectrum) for group in factors.groups], float)
    return np.asarray(bins / transform_s(factors.settings))


class _Planner:
    """Weighs the ways to scan. Its arrays have one element for each group."""

    def __init__(
        self, factors: Factors, search: SearchSettings, thresholds: Array, addresses: Addresses
    ) -> None:
        self._addresses = addresses
        self._factors = factors
        self._search = search
        self._thresholds = thresholds
        groups = factors.groups
        self.sizes = np.array([group.size for group in groups])
        self.ranks = np.array([group.rank for group in groups])
        self.columns = np.array([columns_for(group.rank) for group in groups])
        self._rates_hz = np.array([group.sampling.rate_hz for group in groups])
        self._dips = np.array([group.sampling.dip for group in groups])
        self._bandwidths_hz = bandwidths_hz(factors)
        self._screens = {
            name: np.array([getattr(group.screen, name) for group in groups])
            for name in ("least_shares", "mean_shares", "energies", "energy_squares", "widest")
        }
        all_bins = np.array([len(group.bin_starts) - 1 for group in groups])
        top_bins = BAND_TOPS_HZ * transform_s(factors.settings)
        self._bins = np.minimum(all_bins[:, None], np.ceil(top_bins)).astype(int)
        self._cells = np.array([g.bin_starts[b] for g, b in zip(groups, self._bins, strict=True)])

    def cheapest_tiers(self) -> Array:
        """Return the (g, 2) tiers. The tests that a peak must pass share the false dismissal."""
        tiers = np.zeros((len(self.sizes), 2), TIER)
        dismissal = self._search.false_dismissal
        if not dismissal:
            tiers[:, 1] = self._unscreened()
            return tiers
        alone = _cheapest([self._second_tier(step, dismissal / 2) for step in _STEPS])
        second = _cheapest([self._second_tier(step, dismissal / 8) for step in _STEPS])
        firsts = [self._first_tier(band, dismissal / 4) for band in range(len(RATES_HZ) - 1)]
        first = _cheapest(
            [own._replace(cost_ns=own.cost_ns + own.peak_chance * second.cost_ns) for own in firsts]
        )
        pays = first.cost_ns < alone.cost_ns
        tiers[pays, 0] = first.tiers[pays]
        tiers[:, 1] = np.where(pays, second.tiers, alone.tiers)
        return tiers

    def _first_tier(self, band: int, chance: float) -> _Option:
        rates_hz = np.full(len(self.sizes), RATES_HZ[band])
        levels = screen_levels(self._band(band), rates_hz, self._thresholds, chance)
        tiers = self._tiers(band, rates_hz, 1, levels)
        tiers["slack"] = _SLACK * (1 - levels.slope) * -special.ndtri(chance)
        option = self._priced(tiers, band, levels)
        is_lower = (rates_hz < self._rates_hz) & (levels.sample > 1)
        return option._replace(cost_ns=np.where(is_lower, option.cost_ns, np.inf))

    def _second_tier(self, step: int, chance: float) -> _Option:
        levels = screen_levels(self._band(-1), self._rates_hz / step, self._thresholds, chance)
        tiers = self._tiers(-1, self._rates_hz, step, levels)
        tiers["slack"] = _SLACK * (1 - self._dips) * -special.ndtri(chance)
        return self._priced(tiers, -1, levels)

    def _unscreened(self) -> Array:
        """Return tiers that count on no noise in the energy, which then bounds every SNR."""
        dips = self._dips
        sample = (dips * self._thresholds - _SHORTFALL_SIGMA * np.sqrt(1 - dips**2)).clip(0)
        tiers = self._tiers(
            -1, self._rates_hz, 1, Levels(self._thresholds, sample, sample**2, dips)
        )
        tiers["slack"] = 1
        return tiers

    def _band(self, band: int) -> Band:
        names = "least_shares", "energies", "energy_squares"
        # A group may have no power at all in a low band.
        own = (self._screens[name][:, band].astype(float).clip(1e-9) for name in names)
        return Band(BAND_TOPS_HZ[band], *own, self._screens["widest"])  # type: ignore[call-arg]

    def _tiers(self, band: int, rates_hz: Array, step: int, levels: Levels) -> Array:
        settings = self._factors.settings
        scanned_s = min(self._search.stride_s, 1) + PEAK_MARGIN_S + 2 * EDGE_NS / NS_PER_S
        tiers = np.zeros(len(self.sizes), TIER)
        tiers["bins"] = self._bins[:, band]
        tiers["samples"] = rates_hz * transform_s(settings)
        for samples in np.unique(tiers["samples"]).tolist():
            for name, array in zip(("roots", "places"), transform_plan(samples), strict=True):
                tiers[name][tiers["samples"] == samples] = self._addresses.of(array)
        tiers["interpolator"] = self._addresses.of(_padded_interpolator())
        tiers["rate_hz"] = rates_hz
        tiers["last"] = exact_samples(settings) * rates_hz // RATE_HZ
        tiers["first"] = tiers["last"] - np.ceil(scanned_s * rates_hz)
        tiers["overlap"] = PEAK_MARGIN_S * rates_hz
        tiers["step"] = step
        tiers["peak_level"] = levels.peak
        tiers["sample_level"] = levels.sample
        tiers["slope"] = levels.slope
        tiers["noise_energy"] = 2 * self._screens["energies"][:, band]
        tiers["credit"] = levels.energy - levels.sample**2
        tiers["mean_share"] = self._screens["mean_shares"][:, band]
        tiers["cells"] = self._bandwidths_hz * scanned_s
        return tiers

    def _priced(self, tiers: Array, band: int, levels: Levels) -> _Option:
        """Return what tiers cost in one stride of noise."""
        seconds = math.ceil(self._search.stride_s)
        screened = (tiers["last"] - tiers["first"]) / tiers["step"]
        gathered = screened * share_above(levels.energy, self._band(band))
        vectors = gathered / LANES + np.minimum(gathered, 0.5)
        variance = 2 * tiers["mean_share"].clip(1e-9)
        loud_samples = self.sizes * screened * np.exp(-(levels.sample**2) / variance)
        filtering = self._cells[:, band] * _CELL_NS + tiers["samples"] * _TRANSFORM_NS
        screening = self.ranks * (gathered * _GATHER_NS + vectors * self.sizes * _PRODUCT_NS)
        cost_ns = self.columns * filtering + seconds * (screening + loud_samples * _CLIMB_NS)

        # In 3ogc_bns and 3ogc_bbh2, about sqrt(n r) of a group's templates are independent.
        peaks_hz = (
            np.sqrt(self.sizes * self.ranks) * PEAKS_HZ * np.exp(-(levels.peak**2) / variance)
        )
        scanned_s = seconds * screened * tiers["step"] / tiers["rate_hz"]
        return _Option(tiers, cost_ns, -np.expm1(-peaks_hz * scanned_s))


def _cheapest(options: list[_Option]) -> _Option:
    """Return each group's cheapest option."""
    best = np.argmin([option.cost_ns for option in options], axis=0)
    each = np.arange(len(best))
    return _Option(*(np.array(field)[best, each] for field in zip(*options, strict=True)))


@cache
def _padded_interpolator() -> Array:
    padded = np.zeros((TAPS, INTERPOLATOR_WIDTH // 2), np.complex64)
    padded[:, :OFFSETS] = interpolator().T
    return padded

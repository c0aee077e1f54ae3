"""The likelihood of drawn binaries: a quick estimate, and the whole sum over what is extrinsic."""

from typing import NamedTuple

import numpy as np

from stream_rp.bank.cosmology import luminosity_distance_mpc
from stream_rp.coherent.draws import (
    Arrivals,
    DistancePrior,
    ExtrinsicDraws,
    draw_phase_and_distance,
)
from stream_rp.coherent.sky import (
    antenna_patterns,
    delays_s,
    earth_rotation,
    light_travel_s,
    position_s,
)
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ
from stream_rp.inference import models
from stream_rp.inference.coordinates import Binaries
from stream_rp.inference.directions import unit_vectors
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.heterodyne import TICKS_HZ, Heterodyne
from stream_rp.inference.priors import LOG_DISTANCES, Priors, log_distance_prior

# These are choices, which trade precision for time.
_REACH_CYCLES, _REACH_S = 0.6, (0.01, 0.25)
"""Binaries that fit peak within so much over the bandwidth of each other, between these limits."""
_SAMPLES_PER_CYCLE = 20
"""At the frequency <f^4>^(1/4). A cubic then loses 2e-4 of the SNR. A loud signal gets twice its
SNR, so that its peak spans a sample."""
_TIME_POWERS = (0.8, 0.3)
"""Times are drawn from two powers of the first detector's likelihood, and the second is for the
tails, to which other detectors may pull."""
_TYPICAL_RESPONSE = 0.7
_TINY = 1e-30


class Waveforms(NamedTuple):
    """Some binaries' ratios to the carriers, and when each merges after the time of its series."""

    ratios: Array
    merger_s: Array

    def take(self, rows: Array) -> "Waveforms":
        """Return some of them."""
        return Waveforms(self.ratios[rows], self.merger_s[rows])


class Sightlines(NamedTuple):
    """s directions and polarizations, in d detectors."""

    directions: Array
    log_weights: Array
    """ln of the prior over the density that they were drawn from."""
    psi: Array
    patterns: Array
    """(s, d) F+ + i Fx."""
    delays_s: Array
    """(s, d) how much later than the first each detector has the wave."""
    from_centre_s: Array
    """How much later than the Earth's centre the first has it."""


class Summed(NamedTuple):
    """k draws for each of n binaries."""

    sightlines: Array
    times_s: Array
    """(n, k) the place of each among the sightlines, and its time in the first detector."""
    draws: ExtrinsicDraws

    @property
    def log_likelihood(self) -> Array:
        """(n,) ln of the mean weight."""
        log_weights = self.draws.log_weights
        highest = log_weights.max(axis=(1, 2), keepdims=True)
        return np.asarray(highest.ravel() + np.log(np.exp(log_weights - highest).mean(axis=(1, 2))))


class Likelihood:
    """Of binaries of one kind, given an excerpt."""

    def __init__(self, excerpt: Excerpt, priors: Priors) -> None:
        self._priors = priors
        self._detectors = list(excerpt.stretches)
        self.orders = models.orders_of(priors)
        self.heterodyne = Heterodyne(excerpt, self.orders)
        self._to_earth = earth_rotation(excerpt.sample / RATE_HZ)
        high_hz = (self.heterodyne.powers @ self.heterodyne.grid_hz[1:] ** 4) ** (1 / 4)
        snr = np.linalg.norm([np.abs(own.snr).max() for own in excerpt.series.values()])
        step = max(1, int(TICKS_HZ / high_hz / max(_SAMPLES_PER_CYCLE, 2 * snr)))
        self._rate_hz = TICKS_HZ / step
        reach = int(np.clip(_REACH_CYCLES / excerpt.bandwidth_hz, *_REACH_S) * self._rate_hz)
        delay_s = max(light_travel_s(self._detectors[0], name) for name in self._detectors)
        self._margin = int(delay_s * self._rate_hz) + 4
        self._middle = reach + self._margin
        self._outputs = self.heterodyne.outputs(step * np.arange(-self._middle, self._middle + 1))

    def dominant(self, binaries: Binaries) -> tuple[Array, Waveforms]:
        """Return an estimate of ln L from the mode (2, 2) in each detector apart, and that mode."""
        dominant = models.dominant(binaries, self.heterodyne.grid_hz)
        waveforms = Waveforms(*self.heterodyne.aligned(dominant))
        products = self.heterodyne.products(waveforms.ratios)
        powers = self._powers(self._overlaps(waveforms.ratios), products)
        power = powers.max(axis=2).sum(axis=1).clip(self._priors.min_snr**2)
        norm = (products[:, 0, 0, 0, 0] + products[:, 0, 0, 1, 1]).real.sum(axis=1)
        log_distance = np.log(_TYPICAL_RESPONSE * np.sqrt(norm / power) + _TINY)
        return power / 2 + np.interp(log_distance, LOG_DISTANCES, log_distance_prior()), waveforms

    def whole(self, binaries: Binaries, dominant: Waveforms) -> Waveforms:
        """Add the further modes."""
        if len(self.orders) == 1:
            return dominant
        further = models.further(binaries, self.heterodyne.grid_hz)
        ratios = self.heterodyne.ratios(further, dominant.merger_s)
        ratios[:, :1] += dominant.ratios
        return Waveforms(ratios, dominant.merger_s)

    def sightlines(self, directions: Array, density: Array, rng: np.random.Generator) -> Sightlines:
        """Give polarizations to some directions, which were drawn with a `density`."""
        towards = unit_vectors(directions) @ self._to_earth
        psi = rng.uniform(0, np.pi, len(directions))
        # LAL's y axis points north, and that of these patterns south.
        patterns = (
            antenna_patterns(self._detectors, towards) @ [1, -1j] * np.exp(-2j * psi)[:, None]
        )
        return Sightlines(
            directions=directions,
            log_weights=-np.log(density),
            psi=psi,
            patterns=patterns.astype(np.complex64),
            delays_s=delays_s(self._detectors, towards),
            from_centre_s=-towards @ position_s(self._detectors[0]),
        )

    def summed(
        self,
        binaries: Binaries,
        waveforms: Waveforms,
        lines: Sightlines,
        count: int,
        rng: np.random.Generator,
    ) -> Summed:
        """Draw so many of the `lines`, with all else that is extrinsic, for each binary."""
        overlaps = self._overlaps(waveforms.ratios)
        products = self.heterodyne.products(waveforms.ratios)
        first = self._powers(overlaps[:, :, :, :1], products[..., :1])[:, 0]
        times, log_density = _drawn_times(first[:, self._margin : -self._margin], count, rng)
        times += self._margin
        # The lines are in order on the sky, so each binary gets some from all over it.
        strata = np.arange(count) + rng.random((len(binaries), count))
        rows = (strata * (len(lines.psi) / count)).astype(int).clip(max=len(lines.psi) - 1)
        arrivals = Arrivals(
            times[:, :, None] + lines.delays_s[rows] * self._rate_hz, lines.patterns[rows]
        )
        prior = DistancePrior(
            LOG_DISTANCES, log_distance_prior(), self._log_limits(binaries), self._priors.min_snr
        )
        draws = draw_phase_and_distance(overlaps, products, self.orders, arrivals, prior, rng)
        np.add(draws.log_weights, (lines.log_weights[rows] - log_density)[:, :, None], draws[0])
        return Summed(rows, (times - self._middle) / self._rate_hz, draws)

    def _overlaps(self, ratios: Array) -> Array:
        """Return the (n, orders, 2, detectors, samples) z."""
        count, orders, _, points = ratios.shape
        overlaps = np.empty((count, orders, 2, *self._outputs.shape[2:]), np.complex64)
        for m in range(orders):
            own = ratios[:, m].conj().reshape(-1, points) @ self._outputs[m].reshape(points, -1)
            overlaps[:, m] = own.reshape(overlaps[:, m].shape)
        return overlaps

    def _powers(self, overlaps: Array, products: Array) -> Array:
        """Return the (n, detectors, samples) SNR^2 of the first order's R, and what L can add.

        Of L, only the part counts that is not along R, and only as far as it may exceed the noise.
        """
        of_r, between, of_l = (
            products[:, 0, 0, a, b, :, None] for a, b in ((0, 0), (1, 0), (1, 1))
        )
        of_r = of_r.real + np.float32(_TINY)
        powers = np.square(np.abs(overlaps[:, 0, 0])) / of_r
        if self._priors.binary == "precessing":
            apart = (of_l.real - np.square(np.abs(between)) / of_r).clip(0)
            variance = powers.max(axis=2, keepdims=True) / of_r / 2
            rest = np.square(np.abs(overlaps[:, 0, 1] - between / of_r * overlaps[:, 0, 0]))
            powers += rest * (variance / (1 + variance * apart)) - 2 * np.log1p(variance * apart)
        return np.asarray(powers)

    def _log_limits(self, binaries: Binaries) -> Array:
        """Return the (n, 2) ln of the distances within which the prior holds each one's masses."""
        priors = self._priors
        ratios = binaries.mass_1 / priors.max_mass, binaries.mass_2 / priors.min_mass
        limits_mpc = luminosity_distance_mpc(np.column_stack(ratios) - 1)
        return np.asarray(np.log(limits_mpc.clip(priors.min_distance_mpc, priors.max_distance_mpc)))


def _drawn_times(powers: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return (n, count) times in samples of (n, samples) SNR^2, and ln of their density."""
    log_likelihood = (powers - powers.max(axis=1, keepdims=True)).astype(float) / 2
    sharp, wide = (np.exp(power * log_likelihood) for power in _TIME_POWERS)
    chances = 0.7 * sharp / sharp.sum(axis=1)[:, None] + 0.3 * wide / wide.sum(axis=1)[:, None]
    # Each row adds up to 1, so that one search of the running sum serves all.
    wanted = np.arange(len(powers))[:, None] + rng.random((len(powers), count))
    places = np.searchsorted(np.cumsum(chances), wanted).clip(max=chances.size - 1)
    times = places % powers.shape[1] + rng.random(places.shape) - 0.5
    return times, np.log(chances.ravel()[places] + _TINY)

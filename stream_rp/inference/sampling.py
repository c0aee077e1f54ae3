"""Weighted draws of binaries from their posterior, by adaptive importance sampling.

Each group of templates starts a proposal, and each round fits those to all draws so far. A draw is
weighted against the mixture of all rounds (Cornuet et al. 2012, arXiv:0907.1254).

The first rounds have only the quick estimate of the likelihood, and find the peak. In the others a
draw is kept with a chance that follows that estimate, and only then gets all its modes and the sum
over the sky. The chance is part of the round's density, so the estimate leaves no bias.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_rp.coherent.draws import NOTHING
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.inference.coordinates import Binaries, around
from stream_rp.inference.directions import Tiling, evenly_drawn, histogram
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.likelihood import Likelihood, Sightlines, Summed, Waveforms
from stream_rp.inference.models import REFERENCE_HZ
from stream_rp.inference.priors import Priors
from stream_rp.inference.proposals import Mixture, Points, Proposal, mix
from stream_rp.inference.weights import effective_count, flattened

# These are choices. They steer the draws, and the weights undo what they do.
_SEEDS = 1000
_QUICK_DRAWS, _QUICK_ROUNDS, _QUICK_ENOUGH = 500, (3, 24), 200
"""The quick rounds have so many draws, and end within these limits when so many are in effect."""
_FEWEST_FITTED = 60
"""Weights are flattened until they leave this many to fit a mixture to."""
_FITTED_DRAWS = 3000
_MOST_NARROWING = 3.0
_KEPT_DRAWS = (300, 1200)
"""A later round keeps a quarter of as many as all before it have, within these limits."""
_SURE_SHARE, _CHANCE_POWER, _LEAST_CHANCE = 0.75, 0.8, 0.02
"""Draws like so much of the posterior's are sure to be kept. For the others the chance falls as
this power of the estimate, down to the least."""
_MOST_DRAWS_EACH = 20
"""The rounds end when so many draws have been kept for each that was wanted in effect."""
_SIGHTLINES, _SIGHTLINES_EACH = 8192, 64
_SKY_SHARES = (0.55, 0.25, 0.17, 0.03)
"""Directions are drawn from the map so far, from the template's, from a flatter one, and evenly."""
_SKY_POWER = 0.35
_FEWEST_IN_PIXEL = 12


@dataclass(frozen=True)
class Draws:
    """Binaries with their whole waveforms, and weights that add up to 1."""

    binaries: Binaries
    waveforms: Waveforms
    weights: Array


class _Round(NamedTuple):
    """How some draws were made."""

    mixture: Mixture
    tried: int
    level: float = -np.inf
    """A draw is sure to be kept if ln of its quick weight is above this."""

    def log_chance(self, log_quick_weight: Array) -> Array:
        below = np.minimum(log_quick_weight - self.level, 0)
        return np.asarray(np.maximum(_CHANCE_POWER * below, np.log(_LEAST_CHANCE)))

    def log_density(self, points: Points, log_quick: Array) -> Array:
        """Return ln of the number density of kept draws, given their quick ln(posterior)."""
        log_proposal = self.mixture.log_density(points)
        log_chance = self.log_chance(log_quick - log_proposal)
        return np.asarray(np.log(self.tried) + log_proposal + log_chance)


class _Pool:
    """The kept draws of some rounds."""

    def __init__(self) -> None:
        self.rounds: list[_Round] = []
        self.points = Points(np.empty(0), [])
        self.log_quick = self._log_posterior = self._log_density = np.empty(0)

    def add(self, made: _Round, points: Points, log_quick: Array, log_posterior: Array) -> None:
        by_earlier = np.full(len(log_quick), -np.inf)
        for earlier in self.rounds:
            by_earlier = np.logaddexp(by_earlier, earlier.log_density(points, log_quick))
        self.points = self.points.joined(points) if self.rounds else points
        self.log_quick = np.append(self.log_quick, log_quick)
        self._log_posterior = np.append(self._log_posterior, log_posterior)
        by_latest = made.log_density(self.points, self.log_quick)
        self._log_density = np.logaddexp(np.append(self._log_density, by_earlier), by_latest)
        self.rounds.append(made)

    @property
    def log_weights(self) -> Array:
        return np.asarray(self._log_posterior - self._log_density)

    @property
    def weights(self) -> Array:
        return flattened(self.log_weights, 0)

    def fitted(self, rng: np.random.Generator) -> Mixture:
        """Return the latest mixture, adapted to all draws."""
        weights = flattened(self.log_weights, _FEWEST_FITTED)
        # Those of low weight are thinned, and the rest stand for them.
        weights = np.maximum(weights, least := 1 / _FITTED_DRAWS) * (
            rng.random(len(weights)) * least < weights
        )
        rows = np.flatnonzero(weights)
        mixture = self.rounds[-1].mixture
        return mixture.adapted(self.points.take(rows), weights[rows], _MOST_NARROWING)

    def level(self, mixture: Mixture) -> float:
        """Return the `level` of a round that draws from a mixture."""
        weights = flattened(self.log_weights, _FEWEST_FITTED)
        log_quick_weights = self.log_quick - mixture.log_density(self.points)
        share = 1 - _SURE_SHARE
        return float(np.quantile(log_quick_weights, share, weights=weights, method="inverted_cdf"))


class Sampler:
    """Starts from an excerpt's templates, and from the template's map of the `sky`."""

    def __init__(
        self, excerpt: Excerpt, priors: Priors, sky: Tiling, rng: np.random.Generator
    ) -> None:
        self._excerpt = excerpt
        self._priors = priors
        self._rng = rng
        self.likelihood = Likelihood(excerpt, priors)
        self._skies = [sky, sky, sky.tempered(_SKY_POWER), Tiling.isotropic()]
        self._seen: list[tuple[Array, Array]] = []
        """Each round's directions, with their weights."""

    def sample(self, wanted: int) -> Draws:
        """Return draws of which `wanted` are in effect, unless that takes too many."""
        quick = self._find_peak()
        mixture = quick.fitted(self._rng)
        level, kept_share = quick.level(mixture), 0.5
        pool, waveforms = _Pool(), []
        while True:
            kept = np.clip(len(pool.log_quick) // 4, *_KEPT_DRAWS)
            made = _Round(mixture, int(kept / kept_share), level)
            waveforms.append(self._whole_round(made, pool))
            kept_share = max(len(waveforms[-1].merger_s) / made.tried, 0.2)
            is_spent = len(pool.rounds) > wanted or len(pool.log_quick) > _MOST_DRAWS_EACH * wanted
            if is_spent or effective_count(pool.weights) >= wanted:
                break
            mixture = pool.fitted(self._rng)
            level = pool.level(mixture)
        if pool.log_weights.max() < NOTHING / 2:
            raise InputError("the priors hold no distance at which these masses fit the strain")
        joined = Waveforms(*map(np.concatenate, zip(*waveforms, strict=True)))
        return Draws(Binaries(self._priors, pool.points.values), joined, pool.weights)

    def sightlines(self, count: int) -> Sightlines:
        """Draw from the sky as it is known so far."""
        counts = np.rint(np.multiply(_SKY_SHARES, count)).astype(int)
        skies = list(zip(self._skies, counts, strict=True))
        directions = np.sort(np.concatenate([sky.draw(self._rng, n) for sky, n in skies]))
        density = np.sum([n * sky.density(directions) for sky, n in skies], axis=0) / counts.sum()
        return self.likelihood.sightlines(directions, density, self._rng)

    def _terms(self, points: Array, axis: int) -> Array:
        return Binaries(self._priors, points).terms(axis)

    def _first_mixture(self) -> Mixture:
        rows = evenly_drawn(np.ones(len(self._excerpt.starts)), _SEEDS, self._rng)
        seeds = around(self._excerpt.starts.take(rows), self._priors, self._rng)
        groups = self._excerpt.start_groups[rows]
        members = (groups == np.unique(groups)[:, None]).astype(float)
        points = Points.of(seeds.points, self._terms)
        return mix(list(map(partial(Proposal.fitted, points), members)), members.sum(axis=1))

    def _find_peak(self) -> _Pool:
        """Return draws that are weighted by the quick estimate."""
        pool, mixture = _Pool(), self._first_mixture()
        while True:
            made = _Round(mixture, _QUICK_DRAWS)
            binaries, log_quick, _ = self._draw(made)
            pool.add(made, Points.of(binaries.points, self._terms), log_quick, log_quick)
            is_settled = effective_count(pool.weights) >= _QUICK_ENOUGH
            if len(pool.rounds) >= _QUICK_ROUNDS[0 if is_settled else 1]:
                return pool
            mixture = pool.fitted(self._rng)

    def _draw(self, made: _Round) -> tuple[Binaries, Array, Waveforms]:
        """Return a round's possible binaries, their quick ln(posterior), and their mode (2, 2)."""
        binaries = Binaries(self._priors, made.mixture.draw(self._rng, made.tried, self._terms))
        lowest_hz = max(self.likelihood.heterodyne.grid_hz[0], REFERENCE_HZ)
        binaries = binaries.take(binaries.are_possible(lowest_hz))
        if not len(binaries):
            raise InputError("the priors hold no binary that is like the candidate")
        log_estimate, dominant = self.likelihood.dominant(binaries)
        return binaries, log_estimate + binaries.log_prior(), dominant

    def _whole_round(self, made: _Round, pool: _Pool) -> Waveforms:
        """Add a round to the pool, and return the waveforms of the draws that it keeps."""
        binaries, log_quick, dominant = self._draw(made)
        points = Points.of(binaries.points, self._terms)
        log_chance = made.log_chance(log_quick - made.mixture.log_density(points))
        rows = np.flatnonzero(self._rng.random(len(binaries)) < np.exp(log_chance))
        binaries = binaries.take(rows)
        waveforms = self.likelihood.whole(binaries, dominant.take(rows))
        if len(rows):
            lines = self.sightlines(_SIGHTLINES)
            summed = self.likelihood.summed(binaries, waveforms, lines, _SIGHTLINES_EACH, self._rng)
            log_posterior = summed.log_likelihood + binaries.log_prior()
            pool.add(made, points.take(rows), log_quick[rows], log_posterior)
            self._learn_sky(
                lines, summed, flattened(pool.log_weights[-len(rows) :], _FEWEST_FITTED)
            )
        return waveforms

    def _learn_sky(self, lines: Sightlines, summed: Summed, weights: Array) -> None:
        """Map the directions of the latest few rounds. `weights` are the last's binaries'."""
        shares = np.exp(summed.draws.log_weights - summed.log_likelihood[:, None, None]).sum(axis=2)
        shares *= weights[:, None] * effective_count(weights)
        by_line = np.bincount(summed.sightlines.ravel(), shares.ravel(), len(lines.psi))
        self._seen = [*self._seen[-3:], (lines.directions, by_line)]
        directions, seen = map(np.concatenate, zip(*self._seen, strict=True))
        self._skies[0], _ = histogram(directions, seen, _FEWEST_IN_PIXEL, np.empty((0, len(seen))))

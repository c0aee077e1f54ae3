"""The rate of signals, fitted to a whole search (Farr et al. 2015, arXiv:1302.5341).

Signals come at F times the population's rate. At F = 1, the search expects mu of them above a
threshold, and candidate i has the odds K_i of being one. Signals and noise are Poisson, so

    L(F) = exp(-F mu) prod_i (1 + F K_i).

Summed over F, candidate i has the odds K_i <F>_i, where <F>_i is the mean of the posterior that all
other candidates give. So none vouches for itself.

Strain that was cut out around known events lacks the faint signals that a population has. That is
a second hypothesis, in which each K_i is multiplied by the chance s_i that it would be known.
"""

from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from scipy import special, stats

from stream_rp.bank.population import Population
from stream_rp.core.arrays import Array

_STEP = 0.005
_LOG_FACTORS = np.arange(-20, 25, _STEP)
"""The values of ln F. Their step resolves the posterior of 40,000 signals."""
_PRIOR_WIDTH = 1.0
"""The prior is normal in ln F. It is a choice, between GWTC-3's errors for black holes and for
neutron stars."""
_UNFORESEEN = 1e-5
"""This share of the prior is flat in ln F: half for simulations, and half for known events.
It is a choice, by which one loud signal in half a minute is luck, and two are a high rate."""
KNOWN_FROM = 11.0
"""Half of the signals with this relative ranking are taken to be known. Noise reaches it about once
a day, which is where catalogues of marginal events end."""
_MODEL_ERROR = 0.1
"""The error of ln mu. benchmarks/alerts.py compares mu with the injections that are found."""
_NEGLIGIBLE = 1e-30
_LEVELS = (0.05, 0.5, 0.95)

_Amount = Annotated[float, Meta(ge=0, le=1e30)]
"""A fit may come from a file."""
Interval = tuple[_Amount, _Amount, _Amount]
"""The 5%, 50% and 95% points of a posterior."""


@dataclass(frozen=True)
class FittedRate:
    """What a whole search says of the rate of signals."""

    factor: Interval
    """The rate over the population's."""
    mean_factor: _Amount
    expected_signals: _Amount
    """How many would rank above the fit's threshold, at the population's rate."""
    signals: Interval
    """How many are expected there at the fitted rate."""
    confident: int = 0
    """The number of signals that were taken out of the background."""
    only_known: Annotated[float, Meta(ge=0, le=1)] = 0.0
    """The probability that the strain was cut out around known events."""
    population_rate: _Amount | None = None
    """That of the population which the factors refer to, once it is known."""

    def share_present(self, relative_ranking: float) -> float:
        """Return the share of the fitted rate's signals with some ranking that the strain has."""
        return 1 - self.only_known * (1 - float(_known(relative_ranking)))

    def for_population(self, population: Population) -> "FittedRate":
        """Return the same fit for a population whose rates may all differ by one factor."""
        ratio = population.rate / (self.population_rate or population.rate)
        low, median, high = (factor / ratio for factor in self.factor)
        return replace(
            self,
            factor=(low, median, high),
            mean_factor=self.mean_factor / ratio,
            expected_signals=self.expected_signals * ratio,
            population_rate=population.rate,
        )

    def as_dict(self) -> dict[str, Any]:
        """Return it for summary.json, with the mergers of all kinds at redshift zero."""
        fields = asdict(self) | {"factor": list(self.factor), "signals": list(self.signals)}
        del fields["population_rate"]
        assert self.population_rate is not None
        return {
            "merger_rate_gpc3_yr": [self.population_rate * own for own in self.factor],
            **fields,
        }


def fit_rate(
    odds: Array, relative_rankings: Array, expected: tuple[float, float]
) -> tuple[FittedRate, Array]:
    """Return the fit to (n,) candidates' odds K, and the (n,) mean factor without each.

    `expected` has mu, and its part above `KNOWN_FROM`. Arrays of two rows have the two hypotheses.
    """
    factors = np.exp(_LOG_FACTORS)
    signals = np.outer(expected, factors)
    prior = np.zeros_like(signals)
    prior[0] = (1 - _UNFORESEEN) * stats.norm.pdf(_LOG_FACTORS, scale=_PRIOR_WIDTH)
    # Without any time, nothing would bound the mean of the flat part.
    prior += _UNFORESEEN / 2 / np.ptp(_LOG_FACTORS) if expected[0] else 0
    with np.errstate(divide="ignore"):
        log_posterior = np.log(prior) - signals
    odds_by_case = np.column_stack([odds, odds * _known(relative_rankings)])
    for own in odds_by_case:
        log_posterior += np.log1p(np.outer(own, factors))
    posterior = special.softmax(log_posterior)

    cases, places = np.nonzero(posterior > _NEGLIGIBLE)
    held, held_factors = posterior[cases, places], factors[places]
    without = (held / (1 + held_factors * own[cases]) for own in odds_by_case)
    means = np.array([weights @ held_factors / weights.sum() for weights in without])
    # The search measures F mu, so the error of mu is one of F alone.
    error = stats.norm.pdf(np.linspace(-5, 5, 2 * round(5 * _MODEL_ERROR / _STEP) + 1))
    rate = FittedRate(
        factor=_interval(factors, np.convolve(posterior.sum(axis=0), error, "same")),
        mean_factor=float(held @ held_factors),
        expected_signals=float(expected[0]),
        signals=_interval(signals.ravel(), posterior.ravel()),
        only_known=min(float(posterior[1].sum()), 1.0),
    )
    return rate, means


def _known(relative_ranking: Array | float) -> Array:
    """Return s, which rises as the odds of a signal do."""
    return np.asarray(special.expit(np.subtract(relative_ranking, KNOWN_FROM)))


def _interval(values: Array, weights: Array) -> Interval:
    low, median, high = np.quantile(values, _LEVELS, weights=weights, method="inverted_cdf")
    return float(low), float(median), float(high)

"""The rate of signals, fitted to a whole search (Farr et al. 2015, arXiv:1302.5341).

Signals come at F times the population's rate. At F = 1, the search expects mu of them above a
threshold, and candidate i has the odds K_i of being one. Signals and noise are Poisson, so

    L(F) = exp(-F mu) prod_i (1 + F K_i).

Summed over F, candidate i has the odds K_i <F>_i, where <F>_i is the mean of the posterior that all
other candidates give. So none vouches for itself.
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
"""This share of the prior is flat in ln F, for strain that is simulated or cut out around events.
It is a choice, by which one loud signal in half a minute is luck, and two are a high rate."""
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
    population_rate: _Amount | None = None
    """That of the population which the factors refer to, once it is known."""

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


def fit_rate(odds: Array, expected_signals: float) -> tuple[FittedRate, Array]:
    """Return the fit to (n,) candidates' odds K, and the (n,) mean factor without each."""
    factors = np.exp(_LOG_FACTORS)
    prior = (1 - _UNFORESEEN) * stats.norm.pdf(_LOG_FACTORS, scale=_PRIOR_WIDTH)
    prior += _UNFORESEEN / np.ptp(_LOG_FACTORS)
    log_posterior = np.log(prior) - factors * expected_signals
    if expected_signals == 0:
        # Without any time, nothing would bound the mean of the flat part.
        log_posterior = stats.norm.logpdf(_LOG_FACTORS, scale=_PRIOR_WIDTH)
    for own in odds:
        log_posterior += np.log1p(factors * own)
    posterior = special.softmax(log_posterior)

    held = posterior > _NEGLIGIBLE
    without = (posterior[held] / (1 + factors[held] * own) for own in odds)
    means = np.array([weights @ factors[held] / weights.sum() for weights in without])
    # The search measures F mu, so the error of mu is one of F alone.
    error = stats.norm.pdf(np.linspace(-5, 5, 2 * round(5 * _MODEL_ERROR / _STEP) + 1))
    rate = FittedRate(
        factor=_interval(factors, np.convolve(posterior, error, "same")),
        mean_factor=float(posterior @ factors),
        expected_signals=float(expected_signals),
        signals=_interval(factors * expected_signals, posterior),
    )
    return rate, means


def _interval(values: Array, weights: Array) -> Interval:
    low, median, high = np.quantile(values, _LEVELS, weights=weights, method="inverted_cdf")
    return float(low), float(median), float(high)

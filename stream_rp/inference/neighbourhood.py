"""The bank's templates near a candidate, with the posterior's density at each."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment
from stream_rp.events.candidate import Description
from stream_rp.inference.coherent_sum import CoherentSum
from stream_rp.inference.population_prior import MassPrior
from stream_rp.search.snr_source import SnrSource

_SUMMED, _DIRECTIONS = 256, 8
_REFINED, _REFINED_DIRECTIONS = 32, 640
"""So many templates meet a few directions. That can miss those which fit a loud signal, so the best
templates meet as many as a loud ranking does. These choices trade noise for time."""


@dataclass(frozen=True)
class Neighbourhood:
    """The n templates of some groups. It holds on to no sliding buffer and to no factors."""

    ids: Array
    templates: Bank
    groups: Array
    """(n,) the number of each one's group."""
    log_posterior: Array
    sigma: Array
    """(n,) their SNRs at 1 Mpc, in the first detector."""

    @property
    def log_start_weights(self) -> Array:
        """Draws start from the square root of the posterior, since the best template is no peak."""
        return np.asarray(self.log_posterior / 2)

    @classmethod
    def of(
        cls,
        candidate: Description,
        sources: Mapping[str, SnrSource],
        *,
        sample: int,
        by: CoherentSum,
        prior: MassPrior,
    ) -> "Neighbourhood":
        """Filter a candidate's groups, around `sample` in the first detector."""
        first = next(iter(sources.values()))
        segment = Segment(sample + by.samples[0], sample + by.samples[-1] + 1)
        columns = by.samples - by.samples[0]

        def series_of(source: SnrSource) -> Array:
            groups = source.factors.groups
            return np.concatenate(
                [
                    groups[number].q.conj() @ source.surrogates(number, segment)[:, columns]
                    for number in candidate.groups
                ]
            )

        series = np.array([series_of(source) for source in sources.values()])
        table = first.factors.templates
        ids = np.concatenate([first.factors.groups[n].plan.template_ids for n in candidate.groups])
        templates = first.factors.bank.take(table.bank_row[ids])
        sigma = np.sqrt(first.sigmasq(ids))
        log_prior = np.log(prior.of_templates(templates, sigma))
        # Each detector's loudest point bounds the coherent likelihood, and tells which may matter.
        bounds = by.log_bound(series) + log_prior
        is_own = ids == candidate.template.id
        summed = np.union1d(np.argsort(-bounds)[:_SUMMED], np.flatnonzero(is_own))
        sums = by.log_likelihood(series[:, summed], _DIRECTIONS) + log_prior[summed]
        rough = bounds - np.median(bounds[summed] - sums)
        rough[summed] = sums

        best = np.union1d(np.argsort(-rough)[:_REFINED], np.flatnonzero(is_own))
        refined = by.log_likelihood(series[:, best], _REFINED_DIRECTIONS) + log_prior[best]
        # No template that was left rough is to pass for the best.
        log_posterior = np.minimum(rough, np.median(refined))
        log_posterior[best] = refined
        return cls(ids, templates, table.group[ids], log_posterior, sigma)

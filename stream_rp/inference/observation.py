"""What is taken from the sliding buffers for a candidate: its likeliest templates, and its strain.

The search describes a candidate by its loudest template. For a faint signal that is often one of
extreme spins and mass ratio, since a bank is dense there and noise favours one of so many. So the
template that is handed on is one at the posterior's peak.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from stream_rp.bank.population import DEFAULT_POPULATION, Population
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, to_sample
from stream_rp.events.candidate import Description
from stream_rp.events.description import with_template
from stream_rp.inference.coherent_sum import CoherentSum
from stream_rp.inference.directions import evenly_drawn
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.localization import Series
from stream_rp.inference.neighbourhood import Neighbourhood
from stream_rp.inference.population_prior import MassPrior
from stream_rp.inference.stretch import Stretch
from stream_rp.inference.weights import flattened
from stream_rp.search.snr_source import SnrSource

_SYSTEMATIC = 0.03
"""Calibration and model may be off by this share of a signal's amplitude. It adds to the noise.
It is a choice, which leaves no network an SNR above 1 / 0.03 = 33."""
REACH = RATE_HZ // 8
"""The series reach this far on each side. It is a choice, three times the longest delay."""
_MOST_POWER_LOST = 30.0
"""A template with this much less SNR^2 would need a prior that is e^15 times higher."""
_CHOICES = 4
_PEAK_DEPTH = 4.0
"""So many templates are at the peak, if their ln(posterior) is within this of the highest. That
holds 90% of a posterior in four dimensions."""
_STARTS, _FEWEST_STARTS = 128, 12
"""The sampler starts from so many draws of the templates, of which so many are in effect."""
_EDGE_ROWS = 20_000
"""The bank's edges are found from at most so many rows, which takes a millisecond."""


@dataclass(frozen=True)
class Observation:
    """All that the strain says of a candidate's source. It is quick to take, and may be kept."""

    descriptions: list[Description]
    """The templates at the posterior's peak with their triggers, in order of preference."""
    excerpt: Excerpt
    """That of the first."""
    near: Neighbourhood
    bank: Bank
    """Enough of the bank's rows to tell its edges."""
    softening: float
    """The factor on every SNR that allows for errors of calibration and model."""

    @property
    def description(self) -> Description:
        """That of the first template."""
        return self.descriptions[0]

    @property
    def triggers(self) -> list[np.void]:
        """Its triggers in the detectors that are trusted, in their order."""
        return [self.description.detectors[name] for name in self.excerpt.series]


def observe(
    candidate: Description,
    sources: Mapping[str, SnrSource],
    population: Population = DEFAULT_POPULATION,
) -> Observation | None:
    """Return a recent candidate's observation, unless its strain has been lost to a restart."""
    held = _trusted(candidate, sources)
    if not held:
        return None
    candidate = replace(candidate, clean=tuple(held))
    first = next(iter(held))
    factors = held[first].factors
    own = candidate.template.id
    sample = to_sample(candidate.detectors[first]["time_ns"])
    snrs = [float(candidate.detectors[name]["snr"]) for name in held]
    softening = float((1 + _SYSTEMATIC**2 * np.sum(np.square(snrs))) ** -0.5)
    by = CoherentSum(
        list(held),
        snrs=snrs,
        sigmas=np.sqrt([source.sigmasq(own) for source in held.values()]),
        bandwidth_hz=factors.bandwidth_hz(own),
        allowance=softening,
    )
    prior = MassPrior(population, snrs[0])
    near = Neighbourhood.of(candidate, held, sample=sample, by=by, prior=prior)

    window = Segment(sample - by.reach, sample + by.reach + 1)
    descriptions = [
        _timed(candidate if one == own else with_template(candidate, one, sources, window))
        for one in (
            [own] if candidate.needs_harmonics else _at_the_peak(near.ids, near.log_posterior, own)
        )
    ]
    # The posterior is softened, but no prior makes up for much of a loud signal's SNR.
    least_power = _power(candidate) - _MOST_POWER_LOST
    descriptions = [one for one in descriptions if _power(one) > least_power] or [_timed(candidate)]
    best = descriptions[0]
    held = {name: held[name] for name in _loudest_first(best)}
    sample = to_sample(best.time_ns)
    template = best.template.id
    weights = flattened(near.log_start_weights, _FEWEST_STARTS)
    starts = evenly_drawn(weights, _STARTS, np.random.default_rng(0))
    excerpt = Excerpt(
        sample=sample,
        template=factors.bank.take(np.array([best.template.bank_row])),
        cut_hz=best.template.f_upper_hz,
        advance_s=best.template.advance_ns / NS_PER_S,
        bandwidth_hz=factors.bandwidth_hz(template),
        has_harmonics=factors.settings.harmonics != "none",
        stretches={name: Stretch.of(source, template, sample) for name, source in held.items()},
        series={name: _series(source, template, sample) for name, source in held.items()},
        starts=near.templates.take(starts),
        start_groups=near.groups[starts],
    )
    return Observation(
        descriptions=descriptions,
        excerpt=excerpt,
        near=near,
        bank=factors.bank.take(slice(None, None, len(factors.bank) // _EDGE_ROWS + 1)),
        softening=softening,
    )


def _trusted(candidate: Description, sources: Mapping[str, SnrSource]) -> dict[str, SnrSource]:
    """Return the detectors that are clean and have their strain, the loudest first."""
    return {
        name: own
        for name in _loudest_first(candidate)
        if (own := sources.get(name))
        and own.knows(candidate.template.id, to_sample(candidate.detectors[name]["time_ns"]))
    }


def _loudest_first(description: Description) -> list[str]:
    return sorted(description.clean, key=lambda name: -description.detectors[name]["snr"])


def _power(description: Description) -> float:
    return sum(float(description.detectors[name]["snr"]) ** 2 for name in description.clean)


def _timed(description: Description) -> Description:
    """Give a description the time of its loudest clean detector."""
    loudest = description.detectors[_loudest_first(description)[0]]
    return replace(description, time_ns=int(loudest["time_ns"]))


def _at_the_peak(ids: Array, log_posterior: Array, own: int) -> list[int]:
    """Return the likeliest templates. The search's `own` leads if it is at the peak too.

    Its triggers are on file, and for a loud signal it fits best where the posterior is softened.
    """
    order = np.argsort(-log_posterior)
    high = ids[order[log_posterior[order] >= log_posterior.max() - _PEAK_DEPTH]].tolist()
    return sorted(high, key=lambda template: template != own)[:_CHOICES]


def _series(source: SnrSource, template: int, sample: int) -> Series:
    snr = source.series(np.array([template]), Segment(sample - REACH, sample + REACH + 1))[0]
    return Series(snr, float(source.sigmasq(template)) ** 0.5)

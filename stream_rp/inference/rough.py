"""A first guess at a candidate's source, within milliseconds. No waveform is made.

Masses and spins are drawn around the likeliest templates. One template's SNR series give direction
and amplitude (localization.py). The two meet in the population's prior, since a binary's distance
is its sigma over its amplitude, and its masses in the source frame follow from that distance.
"""

from dataclasses import replace

import numpy as np

from stream_rp.bank.cosmology import redshift
from stream_rp.bank.population import Population
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.coherent.extrinsic import GOLDEN
from stream_rp.coherent.pixels import LOG_AMPLITUDE_STEP
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ
from stream_rp.inference.coordinates import chirp_jitter
from stream_rp.inference.directions import Tiling
from stream_rp.inference.doubts import doubt_of_templates
from stream_rp.inference.localization import localize
from stream_rp.inference.neighbourhood import Neighbourhood
from stream_rp.inference.observation import Observation
from stream_rp.inference.population_prior import MassPrior
from stream_rp.inference.properties import classes, properties
from stream_rp.inference.proposals import Mixture, Points, Proposal
from stream_rp.inference.sky_map import SkyMap
from stream_rp.inference.source import LEVELS, Source
from stream_rp.inference.weights import are_unlikely, flattened, tempered

# These are choices.
_DRAWS, _TRIED = 250, 2000
"""So many binaries are kept of so many, since some are impossible or are dropped."""
_THINNING = 10.0
"""Unlikely ones are thinned by this factor, and until there are so many others for each."""
_FEWEST_TEMPLATES = 12
_WIDER = 1.1
_LEAST_WIDTHS = (0.15, 0.1, 0.04)
"""In ln(m1 / m2) and the two spins, since a few templates may happen to lie in line."""
_LARGEST_SPIN, _LIGHTEST, _LARGEST_LOG_RATIO = 0.998, 0.1, 5.0


def guess_source(observation: Observation, population: Population) -> Source:
    """Return the source, with a coarse sky map."""
    excerpt, near = observation.excerpt, observation.near
    prior = MassPrior(population, float(observation.triggers[0]["snr"]))
    binaries, sigma, stands_for = _drawn(near, prior, np.random.default_rng(abs(excerpt.sample)))
    where = localize(
        excerpt.series,
        gps_time=excerpt.sample / RATE_HZ,
        bandwidth_hz=excerpt.bandwidth_hz,
        softening=observation.softening,
        rounds=1,
    )
    # Each draw has its own place within the steps of distance, so that together they leave no gap.
    offsets = LOG_AMPLITUDE_STEP * (np.arange(len(binaries)) * GOLDEN % 1 - 0.5)
    distances_mpc = np.outer(sigma * np.exp(offsets), where.distances)
    density = population.density(binaries, distances_mpc) * sigma[:, None] ** 3
    by_draw = density @ where.by_distance
    density *= (tempered(np.log(stands_for * by_draw), by_draw) / by_draw)[:, None]
    posterior = density * where.by_distance

    moments = np.column_stack([np.sum(density * distances_mpc**k, axis=0) for k in range(3)])
    by_pixel = where.by_amplitude @ (where.to_distance @ moments)
    probability, first, second = by_pixel.T + np.finfo(float).tiny
    tiling = Tiling(where.orders, where.pixels, probability / probability.sum())
    detectors = tuple(sorted(excerpt.series))
    sky_map = SkyMap.of(tiling, first / probability, second / probability, detectors)

    rows, steps = np.nonzero(posterior > 1e-6 * posterior.max())
    stretch = 1 + redshift(distances_mpc[rows, steps])
    masses = binaries.mass1[rows] / stretch, binaries.mass2[rows] / stretch
    chirps = chirp_mass(binaries.mass1, binaries.mass2)
    return Source(
        classes=classes(*masses, posterior[rows, steps]),
        properties=properties(*masses, binaries.spin1z[rows], posterior[rows, steps]),
        chirp_masses=_interval(chirps, posterior.sum(axis=1)),
        distances_mpc=_interval(distances_mpc, posterior),
        doubt=doubt_of_templates(observation),
        sky_area_90_deg2=sky_map.area_deg2(0.9),
        sky_peak_deg=sky_map.peak_deg(),
        sky_map=sky_map,
    )


def _interval(values: Array, weights: Array) -> Array:
    return np.asarray(np.quantile(values, LEVELS, weights=weights, method="inverted_cdf"))


def _drawn(
    near: Neighbourhood, prior: MassPrior, rng: np.random.Generator
) -> tuple[Bank, Array, Array]:
    """Return binaries, their SNRs at 1 Mpc, and how many each stands for.

    Their density stands for the likelihood.
    """
    best = int(np.argmax(near.log_posterior))
    template = near.templates.take(np.array([best]))
    log_ratio, spin2, spin1, log_chirp = _proposal(near, best).draw(rng, _TRIED, _terms).T
    ratio = np.exp(log_ratio.clip(0, _LARGEST_LOG_RATIO))
    mass2 = np.exp(log_chirp) / chirp_mass(ratio, 1.0)
    possible = (log_ratio >= 0) & (log_ratio < _LARGEST_LOG_RATIO) & (mass2 > _LIGHTEST)
    rows = np.flatnonzero(possible & (np.maximum(abs(spin1), abs(spin2)) < _LARGEST_SPIN))
    if len(rows) == 0:
        return template, near.sigma[[best]], np.ones(1)
    binaries = replace(
        template.take(np.zeros(len(rows), int)),
        mass1=mass2[rows] * ratio[rows],
        mass2=mass2[rows],
        spin1z=spin1[rows],
        spin2z=spin2[rows],
    )
    # An inspiral's SNR goes as the chirp mass to the 5/6.
    heavier = np.exp(log_chirp[rows]) / chirp_mass(template.mass1, template.mass2)
    sigma = near.sigma[best] * heavier ** (5 / 6)
    is_unlikely = are_unlikely(prior(binaries, sigma))
    thinning = _THINNING * max(is_unlikely.sum() / (~is_unlikely).sum(), 1)
    stands_for = np.where(is_unlikely, thinning, 1.0)
    kept = np.flatnonzero(rng.random(len(rows)) * stands_for < 1)[:_DRAWS]
    return binaries.take(kept), sigma[kept], stands_for[kept]


def _proposal(near: Neighbourhood, best: int) -> Mixture:
    """Fit the best template's group, in ln(m1 / m2), the two spins and ln(chirp mass)."""
    own = near.groups == near.groups[best]
    bank = near.templates.take(own)
    chirps = chirp_mass(near.templates.mass1, near.templates.mass2)
    values = [np.log(bank.mass1 / bank.mass2), bank.spin2z, bank.spin1z, np.log(chirps[own])]
    weights = flattened(near.log_start_weights[own], _FEWEST_TEMPLATES)
    fitted = Proposal.fitted(Points.of(np.column_stack(values), _terms), weights, _WIDER)
    least = np.append(_LEAST_WIDTHS, chirp_jitter(chirps[best]))
    return Mixture([fitted.at_least(least)], np.ones(1))


def _terms(points: Array, axis: int) -> Array:
    """Return the terms of a coordinate's mean. The phase depends on the spins by their mass."""
    ratio, spin2, spin1, _ = points.T
    terms = [np.ones(len(points)), ratio, ratio**2, spin2, spin2 * ratio, spin1, spin1 * ratio]
    return np.column_stack(terms[: (1, 1, 5, 7)[axis]])

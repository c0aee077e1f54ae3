"""Joint samples of all of a source's parameters, and the sky map and waveform that go with them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_rp.bank.table import chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ
from stream_rp.inference import parameters
from stream_rp.inference.directions import Tiling, evenly_drawn, histogram
from stream_rp.inference.excerpt import Excerpt
from stream_rp.inference.likelihood import Sightlines
from stream_rp.inference.localization import localize
from stream_rp.inference.priors import Priors
from stream_rp.inference.sampling import Draws, Sampler
from stream_rp.inference.sky_map import SkyMap
from stream_rp.inference.weights import effective_count

SAMPLES = 1000
"""So many are wanted in effect, by default."""

# These are choices.
_TWO_STARS_CHIRP_MASS = (1.0, 1.8)
"""That of two neutron stars of 1.15 and of 2.07 solar masses."""
_ROWS_EACH = 2
"""There are so many samples of equal weight for each that is wanted, so that few draws are lost."""
_SIGHTLINES, _SIGHTLINES_EACH = 65536, 128
_BATCH = 500
_MAPPED_BATCHES = 8
_FEWEST_IN_PIXEL = 80
"""A pixel's probability is then right to 10% to 20%."""
_SKY_ROUNDS = 8
_SHARPEST_SNR = 30.0
"""The template's map is as wide as for no higher SNR, since the template is not the signal."""
_CLEARLY_BETTER = 20.0
"""A template may have so much more SNR^2 than any two neutron stars, and 3%, before it counts."""
_SHOWN_S = 4


class Fitted(NamedTuple):
    """One detector's last seconds of whitened strain, and what the likeliest sample adds to it."""

    start_s: float
    """From the excerpt's time."""
    strain: Array
    waveform: Array
    power: float
    chisq: float
    dof: int
    """That waveform's SNR^2 and its power chi-squared, over its whole length."""


@dataclass(frozen=True)
class Posterior:
    """What the strain says of a source."""

    samples: Mapping[str, Array]
    """Of equal weight, by Bilby's names."""
    effective_count: float
    """So many independent samples would tell as much of the masses and spins."""
    priors: Priors
    band_hz: tuple[float, float]
    sky_map: SkyMap
    fits: Mapping[str, Fitted]


def default_priors(excerpt: Excerpt) -> Priors:
    """Return the priors that are tried first."""
    low, high = _TWO_STARS_CHIRP_MASS
    is_light = low <= chirp_mass(excerpt.template.mass1, excerpt.template.mass2)[0] < high
    return Priors.of_two_stars() if is_light else _of_any_spins(excerpt)


def sample_posterior(
    excerpt: Excerpt, priors: Priors | None = None, wanted: int | None = None
) -> Posterior:
    """Return the posterior. The same arguments give the same samples.

    With no `priors`, a light binary is taken for two neutron stars, unless its template fits
    clearly better than they do.
    """
    wanted = wanted or SAMPLES
    if priors is not None:
        return _sampled(excerpt, priors, wanted)
    posterior = _sampled(excerpt, default_priors(excerpt), wanted)
    best = 2 * posterior.samples["log_likelihood"].max()
    if (
        posterior.priors.binary == "tidal"
        and _template_power(excerpt) > 1.03 * best + _CLEARLY_BETTER
    ):
        return _sampled(excerpt, _of_any_spins(excerpt), wanted)
    return posterior


def _of_any_spins(excerpt: Excerpt) -> Priors:
    return Priors.of_any_spins(excerpt.template, has_harmonics=excerpt.has_harmonics)


def _template_power(excerpt: Excerpt) -> float:
    return float(sum(np.abs(own.snr).max() ** 2 for own in excerpt.series.values()))


def _sampled(excerpt: Excerpt, priors: Priors, wanted: int) -> Posterior:
    rng = np.random.default_rng(abs(excerpt.sample))
    sampler = Sampler(excerpt, priors, _template_sky(excerpt), rng)
    draws = sampler.sample(wanted)
    rows = rng.permutation(evenly_drawn(draws.weights, _ROWS_EACH * wanted, rng))
    lines = sampler.sightlines(_SIGHTLINES)
    extrinsic, sky = _completed(sampler, draws, rows, lines, rng)

    merger_s = draws.waveforms.merger_s[rows] - lines.from_centre_s[extrinsic.lines]
    geocent_time = excerpt.sample / RATE_HZ + (extrinsic.times_s + merger_s)
    samples = parameters.named(draws.binaries.take(rows), extrinsic, lines, geocent_time)
    tiling, (mean_mpc, square_mpc2) = sky
    best = int(np.argmax(extrinsic.log_likelihood))
    return Posterior(
        samples=samples,
        effective_count=effective_count(draws.weights),
        priors=priors,
        band_hz=(float(excerpt.template.f_lower[0]), excerpt.cut_hz),
        sky_map=SkyMap.of(tiling, mean_mpc, square_mpc2, tuple(sorted(excerpt.stretches))),
        fits=_fits(
            excerpt, sampler, draws.waveforms.ratios[rows[best]], extrinsic.row(best), lines
        ),
    )


def _template_sky(excerpt: Excerpt) -> Tiling:
    where = localize(
        excerpt.series,
        gps_time=excerpt.sample / RATE_HZ,
        bandwidth_hz=excerpt.bandwidth_hz,
        softening=(1 + _template_power(excerpt) / _SHARPEST_SNR**2) ** -0.5,
        rounds=_SKY_ROUNDS,
    )
    probability = where.by_amplitude.sum(axis=1, dtype=float)
    return Tiling(where.orders, where.pixels, probability / probability.sum())


def _completed(
    sampler: Sampler, draws: Draws, rows: Array, lines: Sightlines, rng: np.random.Generator
) -> tuple[parameters.Extrinsic, tuple[Tiling, Array]]:
    """Draw anew what is extrinsic to some binaries. Pick one draw for each, and map them all."""
    picked = []
    mapped: list[list[Array]] = []
    for batch in np.array_split(rows, len(rows) // _BATCH + 1):
        binaries, waveforms = draws.binaries.take(batch), draws.waveforms.take(batch)
        summed = sampler.likelihood.summed(binaries, waveforms, lines, _SIGHTLINES_EACH, rng)
        shares = np.exp(summed.draws.log_weights - summed.log_likelihood[:, None, None])
        levels = np.cumsum(shares.reshape(len(batch), -1), axis=1)
        places = np.argmax(levels >= rng.random((len(batch), 1)) * levels[:, -1:], axis=1)
        picked.append(parameters.Extrinsic.picked(summed, *np.divmod(places, 2)))
        if len(mapped) < _MAPPED_BATCHES:
            distances_mpc = np.exp(summed.draws.log_distance)
            moments = [np.sum(shares * distances_mpc**k, axis=2).ravel() for k in range(3)]
            places = summed.sightlines.ravel()
            mapped.append([np.bincount(places, own, len(lines.psi)) for own in moments])
    weights, *moments = np.sum(mapped, axis=0)
    means = np.array(moments) / (weights + np.finfo(float).tiny)
    extrinsic = parameters.Extrinsic(*map(np.concatenate, zip(*picked, strict=True)))
    return extrinsic, histogram(lines.directions, weights, _FEWEST_IN_PIXEL, means)


def _fits(
    excerpt: Excerpt, sampler: Sampler, ratios: Array, one: parameters.Extrinsic, lines: Sightlines
) -> dict[str, Fitted]:
    """Return how one sample fits each detector."""
    fits = {}
    turns = np.exp(1j * sampler.likelihood.orders * one.phase) / one.distance_mpc
    for d, (name, stretch) in enumerate(excerpt.stretches.items()):
        pattern = lines.patterns[one.lines, d]
        pattern = pattern.conj() if one.is_mirrored else pattern
        own = turns[:, None] * (pattern.conj() * ratios[:, 0] + pattern * ratios[:, 1])
        time_s = float(one.times_s + lines.delays_s[one.lines, d])
        waveform = sampler.likelihood.heterodyne.whitened(own, d, time_s)
        first = max(stretch.centre - _SHOWN_S * RATE_HZ, 0)
        fits[name] = Fitted(
            (first - stretch.centre) / RATE_HZ,
            stretch.strain[first:],
            waveform[first:].astype(np.float32),
            *stretch.misfit(waveform),
        )
    return fits

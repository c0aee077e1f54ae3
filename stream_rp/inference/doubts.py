"""When a candidate's intervals could miss the truth, and are withheld. A reason is a sentence."""

import numpy as np
from scipy import special

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import newtonian_duration_s
from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.inference.observation import Observation
from stream_rp.inference.posterior import Posterior

# These are choices. Each is set so that a signal of the population, in the bank, hardly meets it.
_CHANCE = 1e-4
"""Noise exceeds the chi-squared that is allowed it this rarely."""
_BINARY_MISFIT, _TEMPLATE_MISFIT = 0.02, 0.06
"""The share of the SNR squared that may add to it: for matches of 0.99, and the bank's 0.97."""
_FEWEST_SAMPLES = 30
"""With fewer in effect, a 5% point rests on one draw."""
_MOST_MISSING = 0.1
"""Templates are not normalized for what each has in a hole, so no more may lie in one."""
_RIMS = (0.03, 0.1, 0.05)
"""The width of the bank's edge in ln(chirp mass), ln(mass ratio) and effective spin."""
_LEAST_RANGES = (0.1, 0.3, 0.2)
"""A bank with a shorter range of one of those is made for signals of which that one is known."""
_RATIO_RIM, _PRESSED_SHARE = 1.05, 0.45
"""A posterior is pressed against the least mass ratio if so much of it is within this factor."""
_NAMES = ("chirp mass", "mass ratio", "effective spin")

_MISFIT = "No binary that was tried fits the strain: it may lie beyond the bank, or be a glitch."


def doubt_of_templates(observation: Observation) -> str | None:
    """Return why the templates alone cannot give the intervals, if so."""
    template = observation.description.template
    chirp = chirp_mass(template.mass1, template.mass2)
    to_merger_s = float(newtonian_duration_s(chirp, template.f_lower_hz))
    duration_s = to_merger_s - template.advance_ns / NS_PER_S
    if next(iter(observation.excerpt.stretches.values())).share_missing(duration_s) > _MOST_MISSING:
        return "A gap or a gate cuts the signal, and only whole templates were tried."
    triggers = observation.triggers
    dof = sum(int(own["chisq_dof"]) for own in triggers)
    chisq = sum(float(own["chisq"] * own["chisq_dof"]) for own in triggers)
    power = sum(float(own["snr"]) ** 2 for own in triggers)
    if _is_misfit(chisq, dof, _TEMPLATE_MISFIT * power):
        return _MISFIT
    depths = _depths(observation.excerpt.template, observation.bank).min(axis=(0, 2))
    ranges = np.ptp(_parameters(observation.bank), axis=1)
    if names := _named((depths < _RIMS) & (ranges > _LEAST_RANGES)):
        return f"Its template is at the bank's edge in {names}, and no binary beyond was tried."
    return None


def doubt_of_posterior(posterior: Posterior) -> str | None:
    """Return why the samples cannot give the intervals, if so."""
    fits = posterior.fits.values()
    chisq, dof = sum(own.chisq for own in fits), sum(own.dof for own in fits)
    if _is_misfit(chisq, dof, _BINARY_MISFIT * sum(own.power for own in fits)):
        return _MISFIT
    if posterior.effective_count < _FEWEST_SAMPLES:
        return "The sampler has not settled. `stream-rp infer --samples` lets it go on for longer."
    is_at_edge = posterior.samples["mass_ratio"] < _RATIO_RIM * posterior.priors.min_mass_ratio
    if is_at_edge.mean() > _PRESSED_SHARE:
        return "Its mass ratio is at the edge of the prior, and may lie beyond it."
    return None


def _is_misfit(chisq: float, dof: int, allowed: float) -> bool:
    return bool(chisq > special.chdtri(dof, _CHANCE) + allowed)


def _depths(binaries: Bank, bank: Bank) -> Array:
    """Return how far n binaries lie within a bank's lower and upper edges, as (2, 3, n)."""
    own, values = _parameters(binaries), _parameters(bank)
    low, high = values.min(axis=1), values.max(axis=1)
    if low[1] < _RIMS[1]:
        low[1] = -np.inf  # No binary lies beyond equal masses.
    return np.array([own - low[:, None], high[:, None] - own])


def _parameters(bank: Bank) -> Array:
    """Return the (3, n) ln(chirp mass), ln(mass ratio) and effective spin."""
    spin = (bank.mass1 * bank.spin1z + bank.mass2 * bank.spin2z) / (bank.mass1 + bank.mass2)
    log_chirp = np.log(chirp_mass(bank.mass1, bank.mass2))
    return np.array([log_chirp, np.log(bank.mass1 / bank.mass2), spin])


def _named(which: Array) -> str:
    return " and ".join(np.array(_NAMES)[which].tolist())

"""The ranking statistic: ln of the rate of signals over the rate of noise, for such triggers.

Signals are uniform in volume and over the templates. At SNR rho in a detector of sensitivity sigma
their rate goes as sigma^3 rho^-4, and each further detector multiplies it by its consistency.
"""

from itertools import permutations

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.events import consistency
from stream_rp.events.background import NoiseRates
from stream_rp.events.coincidence import TICK_NS, Coincidences
from stream_rp.search.correlator import Correlator
from stream_rp.search.triggers import TRIGGER

RANKED = np.dtype(
    [
        *TRIGGER.descr,
        ("reweighted", "<f4"),
        ("frequency_hz", "<f4"),
        ("bandwidth_hz", "<f4"),
        ("error_ns", "<i4"),  # what timing errors add to the window of a coincidence
        ("log_signal", "<f4"),
        ("log_noise", "<f4"),
    ]
)
NO_RANKED = np.empty(0, RANKED)
_LEAST_ERROR_S, _ERROR_BANDWIDTH = 0.005, 0.135
"""Two peaks of SNR 5 differ in time by less than the second over the bandwidth, at 3 sigma."""


def rank_triggers(
    triggers: Array, correlator: Correlator, rates: NoiseRates, reference: Array, most: int
) -> Array:
    """Add what ranking needs to the best `most` triggers, given each template's usual sigmasq."""
    factors = correlator.factors
    reweighted = np.maximum(reweighted_snr(triggers), 1)
    if len(triggers) > most:
        best = np.sort(np.argpartition(reweighted, -most)[-most:])
        triggers, reweighted = triggers[best], reweighted[best]
    templates, ranked = triggers["template_id"], np.empty(len(triggers), RANKED)
    ranked[list(TRIGGER.names or ())] = triggers
    ranked["reweighted"] = reweighted
    ranked["frequency_hz"], bandwidth_hz = factors.moments_hz[factors.places[templates, 0]].T
    ranked["bandwidth_hz"] = bandwidth_hz
    ranked["error_ns"] = np.clip(_ERROR_BANDWIDTH / bandwidth_hz, _LEAST_ERROR_S, 1) * NS_PER_S
    # A poor chi-squared lowers the SNR, and that must not make a signal any likelier.
    loudness = np.maximum(reweighted, np.minimum(triggers["snr"], 4.5))
    volume = 1.5 * np.log(triggers["sigmasq"] / reference[templates])
    ranked["log_signal"] = volume - 4 * np.log(loudness)
    ranked["log_noise"] = np.log(rates.density(templates, reweighted, bandwidth_hz))
    return ranked


def rank_singles(triggers: Array) -> Array:
    """Return the statistic of ranked triggers that stand alone."""
    return np.asarray(triggers["log_signal"] - triggers["log_noise"], float)


def rank_coincidences(found: Coincidences) -> Array:
    """Return the statistic of each coincidence. Its loudest trigger leads."""
    names, present = list(found.tables), found.members >= 0
    ranking = np.zeros(len(present))
    loudness = np.zeros(present.shape)
    for number in np.flatnonzero(present.any(axis=0)):
        loudness[:, number] = found.column(number)["reweighted"] * present[:, number]
    leader = np.argmax(loudness, axis=1)
    for number in np.unique(leader):
        ranking[leader == number] = rank_singles(found.column(number, leader == number))
    for first, second in permutations(range(len(names)), 2):
        rows = np.flatnonzero((leader == first) & present[:, second])
        if len(rows):
            led, other = found.column(first, rows), found.column(second, rows)
            shift_ns = (second - first) * found.slides[rows] * TICK_NS
            agreement = consistency.of_triggers((names[first], names[second]), led, other, shift_ns)
            ranking[rows] += agreement - np.log(other["snr"]) - other["log_noise"]
    return ranking


def reweighted_snr(triggers: Array) -> Array:
    """Return the SNR, lowered where the reduced chi-squared exceeds 1 (Babak et al. 2013)."""
    chisq = np.maximum(triggers["chisq"].astype(np.float64), 1)
    return np.asarray(triggers["snr"] / ((1 + chisq**3) / 2) ** (1 / 6))

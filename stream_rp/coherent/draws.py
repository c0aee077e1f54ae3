"""The coherent sum of a whole waveform, as weighted draws of all that is extrinsic to it.

A binary has parts h_mp of the order m and the circular polarization p, whose overlaps with the
strain are z_mp(t). A source at the distance D adds to a detector

    h = sum_mp exp(i m phase) c_p h_mp / D,    c = (conj F, F),

and its mirror image has c exchanged. Summed over the detectors, ln L = Re <h | d> - <h | h> / 2.
Direction, polarization and time are given. Phase and distance are drawn near where they fit best.
The mean of the weights is the likelihood of the binary, with no bias (Roulet et al. 2024,
arXiv:2404.02435).
"""

import math
from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import inlined, kernel

_WIDER = 1.15
"""Phase and SNR are drawn so much more widely than a lone mode allows. It is a choice."""
NOTHING = -1e30
"""The logarithm of a weight of zero."""


class Arrivals(NamedTuple):
    """k draws for each of n binaries, in d detectors."""

    times: Array
    """(n, k, d) in samples of the series."""
    patterns: Array
    """(n, k, d) complex64 F."""


class DistancePrior(NamedTuple):
    """The prior of ln(distance), tabulated at even steps."""

    log_distances: Array
    log_density: Array
    limits: Array
    """(n, 2) each binary's least and greatest ln(distance)."""
    least_snr: float


class ExtrinsicDraws(NamedTuple):
    """Each is (n, k, 2), for a binary and for its mirror image."""

    log_weights: Array
    """ln of likelihood times prior over proposal, in phase and distance."""
    log_likelihood: Array
    phase: Array
    log_distance: Array
    snr: Array
    """The optimal network SNR."""


def draw_phase_and_distance(
    overlaps: Array,
    products: Array,
    orders: Array,
    arrivals: Arrivals,
    prior: DistancePrior,
    rng: np.random.Generator,
) -> ExtrinsicDraws:
    """Complete some arrivals.

    Parameters
    ----------
    overlaps : (n, orders, 2, d, samples) complex64
        z at 1 Mpc.
    products : (n, orders, orders, 2, 2, d) complex64
        <h_mp | h_m'p'> at 1 Mpc.
    orders : (orders,)
        The m. The first is 2.
    """
    shape = arrivals.times.shape[:2]
    deviates = rng.standard_normal((*shape, 3), np.float32)
    draws = np.zeros((len(ExtrinsicDraws._fields), *shape, 2))
    work = (
        np.empty(overlaps.shape[1:4], np.complex64),
        np.empty((2, overlaps.shape[3]), np.complex64),
        np.empty(len(orders), np.complex64),
    )
    table = prior.log_distances, prior.log_density, prior.limits
    _complete(
        overlaps, products, orders, *arrivals, *table, prior.least_snr, deviates, *work, draws
    )
    return ExtrinsicDraws(*draws)


@inlined
def _interpolate(overlaps: Array, times: Array, z: Array) -> None:
    """Put into (orders, 2, d) `z` a cubic through the four samples around each detector's time."""
    for d in range(len(times)):
        at = int(times[d])
        x = times[d] - at
        before = np.float32(-x * (x - 1) * (x - 2) / 6)
        here = np.float32((x + 1) * (x - 1) * (x - 2) / 2)
        after = np.float32(-(x + 1) * x * (x - 2) / 2)
        last = np.float32((x + 1) * x * (x - 1) / 6)
        for m in range(z.shape[0]):
            for p in range(2):
                z[m, p, d] = (
                    before * overlaps[m, p, d, at - 1]
                    + here * overlaps[m, p, d, at]
                    + after * overlaps[m, p, d, at + 1]
                    + last * overlaps[m, p, d, at + 2]
                )


@inlined
def _overlap(z: Array, c: Array, m: int) -> complex:
    """Return <h_m | d> in the network."""
    whole = np.complex64(0)
    for d in range(c.shape[1]):
        whole += c[0, d].conjugate() * z[m, 0, d] + c[1, d].conjugate() * z[m, 1, d]
    return complex(whole)


@inlined
def _product(products: Array, c: Array, a: int, b: int) -> complex:
    """Return <h_a | h_b> in the network."""
    whole = np.complex64(0)
    for d in range(c.shape[1]):
        for p in range(2):
            row = products[a, b, p, 0, d] * c[0, d] + products[a, b, p, 1, d] * c[1, d]
            whole += c[p, d].conjugate() * row
    return complex(whole)


@inlined
def _match(z: Array, products: Array, c: Array, turns: Array) -> tuple[float, float]:
    """Return Re <h | d> and <h | h>, given each order's exp(i m phase)."""
    overlap, power = 0.0, 1e-30
    for a in range(len(turns)):
        back = turns[a].conjugate()
        overlap += (back * _overlap(z, c, a)).real
        power += _product(products, c, a, a).real
        for b in range(a + 1, len(turns)):
            power += 2 * (back * turns[b] * _product(products, c, a, b)).real
    return overlap, max(power, 1e-30)


@kernel
def _complete(
    overlaps: Array,
    products: Array,
    orders: Array,
    times: Array,
    patterns: Array,
    log_distances: Array,
    log_density: Array,
    limits: Array,
    least_snr: float,
    deviates: Array,
    z: Array,
    c: Array,
    turns: Array,
    draws: Array,
) -> None:
    step = log_distances[1] - log_distances[0]
    for n in range(times.shape[0]):
        own = products[n]
        for k in range(times.shape[1]):
            _interpolate(overlaps[n], times[n, k], z)
            of_phase, of_snr = deviates[n, k, 0], deviates[n, k, 1]
            for mirror in range(2):
                for d in range(c.shape[1]):
                    c[mirror, d] = patterns[n, k, d].conjugate()
                    c[1 - mirror, d] = patterns[n, k, d]

                # The dominant order tells twice the phase, to one over its SNR.
                dominant = _overlap(z, c, 0)
                heard = (dominant.real**2 + dominant.imag**2) / (
                    _product(own, c, 0, 0).real + 1e-30
                )
                width = _WIDER / math.sqrt(max(heard, 1.0))
                phase = (math.atan2(dominant.imag, dominant.real) + width * of_phase) / 2
                phase += math.pi * (deviates[n, k, 2] > 0)
                turn = complex(math.cos(phase), math.sin(phase))
                for m in range(len(orders)):
                    turns[m] = turn
                    for _ in range(orders[m] - 1):
                        turns[m] *= turn

                # A prior that is uniform in volume goes as snr^-4, and lowers the peak by 4 / x.
                overlap, power = _match(z, own, c, turns)
                x = overlap / math.sqrt(power)
                snr = max(x - 4 / max(x, 2.0), least_snr) + _WIDER * of_snr
                log_snr = math.log(max(snr, least_snr))
                log_distance = math.log(power) / 2 - log_snr
                is_held = limits[n, 0] < log_distance < limits[n, 1] and snr > least_snr
                if not is_held or abs(width * of_phase) > math.pi:
                    draws[0, n, k, mirror] = NOTHING
                    continue
                place = (log_distance - log_distances[0]) / step
                at = min(int(place), len(log_density) - 2)
                log_prior = log_density[at] + (log_density[at + 1] - log_density[at]) * (place - at)
                log_proposal = log_snr - math.log(width * _WIDER) - (of_phase**2 + of_snr**2) / 2
                log_likelihood = x * snr - snr**2 / 2
                draws[0, n, k, mirror] = log_likelihood + log_prior - log_proposal
                draws[1, n, k, mirror] = log_likelihood
                draws[2, n, k, mirror] = phase
                draws[3, n, k, mirror] = log_distance
                draws[4, n, k, mirror] = snr

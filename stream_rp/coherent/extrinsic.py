"""The coherent likelihood of a source with a given direction, orientation and time.

At the inclination i and the polarization angle psi, a wave has the polarization

    e+ = cos(2 psi) (1 + cos^2 i) / 2 - 1j sin(2 psi) cos i,
    ex = sin(2 psi) (1 + cos^2 i) / 2 + 1j cos(2 psi) cos i.

Detector d has the sensitivity sigma_d and the antenna patterns F+_d and Fx_d. It gets the amplitude

    a_d = sigma_d (F+_d e+ + Fx_d ex).

With the complex SNRs z_d at the arrival times, the network amplitude n and the coherent SNR x are

    n^2 = sum_d |a_d|^2,    x = |sum_d conj(a_d) z_d| / n.

Summed over phase, and over distance uniformly in volume, the likelihood ratio is n^3 g(x), with the
g of likelihood.py. This is the sum of Roulet et al. 2024 (arXiv:2404.02435) for one harmonic.
"""

from functools import cache

import numpy as np

from stream_rp.coherent.likelihood import TABLE_STEP
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import inlined, kernel

GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples fill the unit interval evenly, however many are taken."""
_LEAST_SQUARED_AMPLITUDE = 1e-6
"""It keeps x finite for a source that no detector sees. Single precision rounds n^2 by 1e-7."""


@cache
def orientation_blocks(blocks: int, size: int) -> Array:
    """Return (blocks, 4, size) equally likely orientations, evenly spread in each block and in all.

    The four rows are |e+|^2, |ex|^2, and the real and imaginary parts of 2 conj(e+) ex.
    """
    number = np.arange(size) + 0.5
    shift = (np.arange(blocks)[:, None] + 0.5) / blocks
    cosine = 2 * (np.arange(size) + shift) / size - 1
    twice_psi = np.pi * GOLDEN * (number + size * np.arange(blocks)[:, None])
    plus = np.cos(twice_psi) * (1 + cosine**2) / 2 - 1j * np.sin(twice_psi) * cosine
    cross = np.sin(twice_psi) * (1 + cosine**2) / 2 + 1j * np.cos(twice_psi) * cosine
    mixed = 2 * plus.conj() * cross
    rows = [abs(plus) ** 2, abs(cross) ** 2, mixed.real, mixed.imag]
    return np.stack(rows, axis=1).astype(np.float32)


@kernel
def coherent_sum(
    snrs: Array, responses: Array, orientations: Array, table: Array
) -> tuple[Array, Array, float]:
    """Return n^3 g(x) summed over t times, for k orientations in each of s directions.

    Parameters
    ----------
    snrs : (s * t, d) complex64
        z in each of d detectors, when the wave arrives there. A direction's times stand together.
    responses : (s, d, 2) float32
        sigma F+ and sigma Fx, in a unit that makes the sigmas of order 1. n has the same unit.
    orientations : (blocks, 4, k) float32
        From `orientation_blocks`. The directions take the blocks in turns.
    table
        From `likelihood_table`.

    Returns
    -------
    likelihoods : (s, k) float64
        The sums over time.
    amplitudes : (s, k) float32
        n. A source with the optimal SNR A lies at the distance n / A.
    highest_power
        The largest x^2 of any term.
    """
    directions, detectors, _ = responses.shape
    blocks, _, size = orientations.shape
    times = len(snrs) // directions
    likelihoods = np.empty((directions, size), np.float64)
    amplitudes = np.empty((directions, size), np.float32)
    steps_per_power = np.empty(size, np.float32)
    entries = np.empty(size, np.int32)
    last_entry = np.float32(len(table) - 1)
    highest_entry = np.int32(0)

    block = 0
    for s in range(directions):
        # n^2 = sum_d sigma_d^2 (|e+|^2 F+_d^2 + |ex|^2 Fx_d^2 + Re(2 conj(e+) ex) F+_d Fx_d).
        plus = cross = mixed = np.float32(0)
        for d in range(detectors):
            plus += responses[s, d, 0] * responses[s, d, 0]
            cross += responses[s, d, 1] * responses[s, d, 1]
            mixed += responses[s, d, 0] * responses[s, d, 1]
        for k in range(size):
            squared = plus * orientations[block, 0, k] + cross * orientations[block, 1, k]
            squared += mixed * orientations[block, 2, k]
            squared = max(squared, np.float32(_LEAST_SQUARED_AMPLITUDE))
            amplitudes[s, k] = np.sqrt(squared)
            steps_per_power[k] = np.float32(1 / TABLE_STEP) / squared
            likelihoods[s, k] = 0

        for t in range(s * times, (s + 1) * times):
            # With p = sum_d sigma_d F+_d z_d, and c the same with Fx,
            # x^2 n^2 = |e+|^2 |p|^2 + |ex|^2 |c|^2 + Re(2 conj(e+) ex p conj(c)).
            p = c = np.complex64(0)
            for d in range(detectors):
                p += responses[s, d, 0] * snrs[t, d]
                c += responses[s, d, 1] * snrs[t, d]
            plus = power(p)
            cross = power(c)
            both = p * c.conjugate()
            for k in range(size):
                projected = plus * orientations[block, 0, k] + cross * orientations[block, 1, k]
                projected += both.real * orientations[block, 2, k]
                projected -= both.imag * orientations[block, 3, k]
                steps = abs(projected) * steps_per_power[k] + np.float32(0.5)
                entries[k] = np.int32(min(steps, last_entry))
                highest_entry = max(highest_entry, entries[k])
            # The look-ups have a loop of their own, so that the one above vectorizes.
            for k in range(size):
                likelihoods[s, k] += table[np.uint32(entries[k])]

        for k in range(size):
            likelihoods[s, k] *= amplitudes[s, k] * amplitudes[s, k] * amplitudes[s, k]
        block = block + 1 if block + 1 < blocks else 0
    return likelihoods, amplitudes, highest_entry * TABLE_STEP


@inlined
def power(snr: np.complex64) -> np.float32:
    """Return |z|^2."""
    return snr.real * snr.real + snr.imag * snr.imag

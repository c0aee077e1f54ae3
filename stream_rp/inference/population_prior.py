"""The population as the prior of a candidate's masses and spins, before its distance is known."""

from dataclasses import dataclass, replace

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array

_RESPONSES = np.geomspace(0.25, 1.1, 5)
"""A source lies at w sigma / SNR, where w is the detector's response and at most 1. These are a
choice, which spans the w of most signals and leaves room for noise to have raised the SNR."""


@dataclass(frozen=True)
class MassPrior:
    """The prior of a candidate that has `snr` in its first detector."""

    population: Population
    snr: float

    def __call__(self, binaries: Bank, sigma: Array) -> Array:
        """Return the density of signals among binaries that have these SNRs at 1 Mpc."""
        density = self.population.density(binaries, np.outer(sigma, _RESPONSES / self.snr))
        return np.asarray(sigma**3 * density.mean(axis=1))

    def of_templates(self, templates: Bank, sigma: Array) -> Array:
        """Return the same for templates. Each stands for any two spins with its effective spin."""
        momentum = templates.mass1 * templates.spin1z + templates.mass2 * templates.spin2z
        spin = momentum / (templates.mass1 + templates.mass2)
        shared = replace(templates, spin1z=spin, spin2z=spin)
        return np.asarray(np.maximum(self(templates, sigma), self(shared, sigma)))

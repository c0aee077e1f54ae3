"""The SNR of a trigger, lowered by what speaks against it."""

import numpy as np

from stream_rp.arrays import Array


def reweighted_snr(triggers: Array) -> Array:
    """Return the SNR, lowered where the reduced chi-squared exceeds 1 (Babak et al. 2013)."""
    chisq = np.maximum(triggers["chisq"].astype(np.float64), 1)
    return np.asarray(triggers["snr"] / ((1 + chisq**3) / 2) ** (1 / 6))

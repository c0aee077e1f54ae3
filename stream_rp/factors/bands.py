"""The frequency bands of each template's chi-squared test."""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel
from stream_rp.factors.model import CHISQ_BANDS


def chisq_bands(power: Array, below_steps: Array, below_bins: Array) -> tuple[Array, Array]:
    """Return bands of about equal power: their first bins, and the shares that they really hold.

    `power` is (templates, steps) on the coarse grid. The other two are the PSD's weight below the
    edges of those steps, and below the transform's bins. Within a step, power follows that weight.
    """
    places = np.interp(below_bins, below_steps, np.arange(len(below_steps)))
    bins_at_steps = np.searchsorted(places, np.arange(len(below_steps))).clip(1, len(places) - 1)
    edges = np.zeros((len(power), CHISQ_BANDS), np.uint16)
    shares = np.empty((len(power), CHISQ_BANDS), np.float32)
    _bands(power, places, bins_at_steps, np.zeros(len(below_steps)), edges, shares)
    return edges, shares


@kernel
def _bands(
    power: Array, places: Array, bins_at_steps: Array, below: Array, edges: Array, shares: Array
) -> None:
    """`places` are the bins' edges in steps of the grid, and `bins_at_steps` is the inverse."""
    count, steps = power.shape
    for row in range(count):
        whole = 0.0
        for step in range(steps):
            whole += power[row, step]
            below[step + 1] = whole
        before = 0.0
        step = 0
        for band in range(1, CHISQ_BANDS):
            quantile = whole * band / CHISQ_BANDS
            while below[step + 1] < quantile:
                step += 1
            exact = step + (quantile - below[step]) / power[row, step]
            edge = bins_at_steps[step]
            while edge + 1 < len(places) and places[edge] < exact:
                edge += 1
            edge -= exact - places[edge - 1] < places[edge] - exact  # The nearer of the two.
            own = min(int(places[edge]), steps - 1)
            up_to = below[own] + (places[edge] - own) * power[row, own]
            edges[row, band] = edge
            shares[row, band - 1] = (up_to - before) / whole
            before = up_to
        shares[row, CHISQ_BANDS - 1] = 1 - before / whole

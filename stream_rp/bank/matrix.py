"""A whole bank as one template matrix, whose rows are made when they are needed."""

from functools import partial

import numpy as np

from stream_rp.arrays import Array
from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import in_band, templates_at
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.parallel import Mapper
from stream_rp.projection.blocks import RowBlocks


def root_weights(psd: Psd, frequencies_hz: Array) -> Array:
    """Return sqrt(df / S) on an ascending grid, relative to its largest value."""
    weights = np.gradient(frequencies_hz) * np.interp(
        frequencies_hz, FREQUENCIES_HZ, 1 / psd.values
    )
    return np.asarray(np.sqrt(weights / weights.max()))


def whitened_rows(bank: Bank, frequencies_hz: Array, weights: Array, rows: Array | slice) -> Array:
    """Return some templates times `weights`, with unit norm. One with no power there is zero."""
    chosen = bank.take(rows)
    spectra = templates_at(chosen, frequencies_hz)
    spectra *= in_band(chosen, frequencies_hz) * weights
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + np.finfo(float).tiny
    return spectra.astype(np.complex64)


def template_matrix(bank: Bank, psd: Psd, frequencies_hz: Array, mapper: Mapper = map) -> RowBlocks:
    """Return the complex matrix H. Its rank r does the work of the paper's real rank 2 r."""
    make = partial(whitened_rows, bank, frequencies_hz, root_weights(psd, frequencies_hz))
    return RowBlocks((len(bank), len(frequencies_hz)), np.complex64, make, 128, mapper)

"""The spectra of the surrogates' outputs: their cells times those of the sliding buffer.

    Y(f) = sum_p conj(B_p(f)) D_p(f).

The kernels give the conjugate, conj(Y), which their forward transform turns into conj(y).
"""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import aligned, helper, inlined, kernel
from stream_rp.core.vectors import (
    LANES,
    Pointer,
    Vector,
    add_turned,
    advanced,
    load_bytes,
    multiply_add,
    pointer,
    prefetch,
    splat,
    store,
)
from stream_rp.factors.model import Filters

_AHEAD = 3072
"""The coefficients are asked for so many bytes before their use. A large bank's lie in the main
memory, which answers in the time that those take."""
_MOST_COLUMNS = 4
"""So many columns are summed at a time. They share the work on the indices."""
Cells = tuple[Pointer, Pointer, Pointer, Pointer]
"""A group's `coefficients`, `cell_units`, `lags` and `bin_starts`."""


def columns_for(rank: int) -> int:
    """Return how many vectors hold one complex number for each of some surrogates."""
    return -(-2 * rank // LANES)


def output_spectra(group: Filters, spectra: Array, offsets: Array) -> Array:
    """Return conj(Y) for a group's r surrogates, as (columns, bins, LANES) floats.

    D_p begins at ``offsets[p]`` in the flattened `spectra`. The last column is filled up with
    finite numbers without meaning.
    """
    outputs = aligned(columns_for(group.rank), len(group.bin_starts) - 1, LANES)
    cells = group.coefficients, group.cell_units, group.lags, group.bin_starts
    _output_spectra(*cells, spectra, offsets, outputs)
    return outputs


@kernel
def _output_spectra(
    coefficients: Array,
    units: Array,
    lags: Array,
    bin_starts: Array,
    spectra: Array,
    offsets: Array,
    outputs: Array,
) -> None:
    multiply_cells(
        (
            pointer(coefficients, np.int8),
            pointer(units, np.float32),
            pointer(lags, np.int32),
            pointer(bin_starts, np.int32),
        ),
        coefficients.shape[1] // 2,
        (pointer(spectra, np.complex64), pointer(offsets, np.int64)),
        (pointer(outputs, np.float32), outputs.shape[1]),
    )


@helper
def multiply_cells(
    cells: Cells, rank: int, buffer: tuple[Pointer, Pointer], wanted: tuple[Pointer, int]
) -> None:
    """Do the work of `output_spectra`.

    `buffer` has the sliding buffer's spectra, and each window's offset in them. `wanted` has the
    outputs to fill, and their number of bins.
    """
    outputs, bins = wanted
    width = 2 * rank
    for first in range(0, width, _MOST_COLUMNS * LANES):
        own = advanced(cells[0], first), cells[1], cells[2], cells[3]
        filled = advanced(outputs, first * bins), bins
        # Each call becomes a loop of its own, without the tests of the count.
        if width - first > 3 * LANES:
            _multiply_columns(own, width, buffer, filled, 4)
        elif width - first > 2 * LANES:
            _multiply_columns(own, width, buffer, filled, 3)
        elif width - first > LANES:
            _multiply_columns(own, width, buffer, filled, 2)
        else:
            _multiply_columns(own, width, buffer, filled, 1)


@inlined
def _multiply_columns(
    cells: Cells,
    width: int,
    buffer: tuple[Pointer, Pointer],
    wanted: tuple[Pointer, int],
    count: int,
) -> None:
    coefficients, units, lags, bin_starts = cells
    spectra, offsets = buffer
    outputs, bins = wanted
    zero = splat(np.float32(0))
    k = 0
    for f in range(bins):
        a = b = c = d = (zero, zero)
        while k < bin_starts[f + 1]:
            data = spectra[offsets[lags[k]] + f]
            parts = splat(data.real * units[k]), splat(-data.imag * units[k])
            row = advanced(coefficients, k * width)
            prefetch(row, _AHEAD)
            a = _accumulate(a, load_bytes(row, 0), parts)
            if count > 1:
                b = _accumulate(b, load_bytes(row, LANES), parts)
            if count > 2:
                c = _accumulate(c, load_bytes(row, 2 * LANES), parts)
            if count > 3:
                d = _accumulate(d, load_bytes(row, 3 * LANES), parts)
            k += 1
        sums = a, b, c, d
        for column in range(count):
            store(
                outputs, (column * bins + f) * LANES, add_turned(sums[column][0], sums[column][1])
            )


@inlined
def _accumulate(
    sums: tuple[Vector, Vector], values: Vector, parts: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    """Add the products of complex `values` with the real and the imaginary part of one number."""
    return multiply_add(values, parts[0], sums[0]), multiply_add(values, parts[1], sums[1])

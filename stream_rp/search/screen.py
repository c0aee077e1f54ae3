"""The screen: which templates are loud at which samples, without rebuilding them all.

A template's |z|^2 is at most the energy of the surrogates (factors/screening.py). So the templates
are rebuilt only at the samples where that is high, and in 16-bit integers.
"""

from typing import Any

import numpy as np

from stream_rp.core.kernels import helper, inlined
from stream_rp.core.vectors import (
    LANES,
    Pointer,
    Vector,
    add,
    advanced,
    at_least,
    dot_pairs,
    larger,
    largest,
    load,
    load_ints,
    lowest_bit,
    multiply,
    multiply_add,
    pointer,
    splat,
    splat_int,
    store,
    to_floats,
    total,
)
from stream_rp.factors.screening import FULL_SCALE
from stream_rp.search.scan_tables import MOST_SAMPLES, TEMPLATES_AT_ONCE


@helper
def measure_energies(
    group: Any, series: Pointer, width: int, times: tuple[int, int, int], room: Any
) -> tuple[float, float]:
    """Fill the room's `energies`. Return their mean, and the templates' mean |z|^2.

    `times` are the first sample of the (samples, width) series, the step, and the count.
    """
    first, step, count = times
    scales = pointer(group.scales, np.float32)
    energies = pointer(room.energies, np.float32)
    mean_weights = pointer(group.mean_weights, np.float32)
    all_energies = all_powers = zero = splat(np.float32(0))
    for t in range(count):
        energy = power = zero
        for j in range(0, width, LANES):
            u = multiply(load(series, (first + t * step) * width + j), load(scales, j))
            squares = multiply(u, u)
            energy = add(energy, squares)
            power = multiply_add(squares, load(mean_weights, j), power)
        energies[t] = total(energy)
        all_energies = add(all_energies, energy)
        all_powers = add(all_powers, power)
    return total(all_energies) / count, total(all_powers) / count


@helper
def gather_samples(
    group: Any, series: Pointer, width: int, times: tuple[int, int, int], least: float, room: Any
) -> int:
    """Put the samples with the `least` energy or more into the room's `basis`, side by side.

    Each is scaled to the full range of the integers. Return how many vectors they fill.
    """
    first, step, count = times
    scales = pointer(group.scales, np.float32)
    energies = pointer(room.energies, np.float32)
    chosen = pointer(room.times, np.int32)
    units = pointer(room.units, np.float32)
    basis = pointer(room.basis, np.int16)
    found = 0
    for t in range(count):
        chosen[found] = t
        found += energies[t] >= least
    for place in range(found):
        gain = np.float32(FULL_SCALE) / np.sqrt(energies[chosen[place]])
        units[place] = energies[chosen[place]] * np.float32(FULL_SCALE**-4)
        chosen[place] = first + chosen[place] * step
        sample = advanced(series, chosen[place] * width)
        at = 2 * (place // LANES * 2 * group.rank * LANES + place % LANES)
        for j in range(0, 2 * group.rank, 2):
            real = np.int16(sample[j] * scales[j] * gain)
            imag = np.int16(sample[j + 1] * scales[j] * gain)
            # With a weight's pair, the first pair gives a product's real part, and the second its
            # imaginary part.
            basis[at] = real
            basis[at + 1] = -imag
            basis[at + 2 * LANES] = imag
            basis[at + 2 * LANES + 1] = real
            at += 4 * LANES
    blocks = (found + LANES - 1) // LANES
    for place in range(found, blocks * LANES):
        units[place] = 0
    return blocks


@helper
def loud_templates(
    group: Any, blocks: int, level: float, slope: float, height: float, room: Any
) -> tuple[int, float]:
    """Fill the room's `rows` and `starts`. Return their number, and the highest |z|^2.

    A peak of the given `height` has a sample above `level`. Only a template's loudest peak is
    wanted, so a sample above that height raises the level for its others, with the `slope`.
    """
    weights = pointer(group.weights, np.int32)
    basis = pointer(room.basis, np.int32)
    units = pointer(room.units, np.float32)
    powers = pointer(room.powers, np.float32)
    rank, last_row, length = group.rank, group.templates - 1, blocks * LANES
    least = splat(np.float32(level * level))
    found = 0
    highest = 0.0
    for row in range(0, group.templates, TEMPLATES_AT_ONCE):
        rows = row, min(row + 1, last_row), min(row + 2, last_row), min(row + 3, last_row)
        loudest = splat(np.float32(0))
        for at in range(0, length, LANES):
            zero = splat_int(np.int32(0))
            a = b = c = d = (zero, zero)
            for j in range(rank):
                for_real = load_ints(basis, 2 * (at * rank + j * LANES))
                for_imag = load_ints(basis, 2 * (at * rank + j * LANES) + LANES)
                a = _accumulate(a, weights[rows[0] * rank + j], for_real, for_imag)
                b = _accumulate(b, weights[rows[1] * rank + j], for_real, for_imag)
                c = _accumulate(c, weights[rows[2] * rank + j], for_real, for_imag)
                d = _accumulate(d, weights[rows[3] * rank + j], for_real, for_imag)
            sums = a, b, c, d
            for k in range(TEMPLATES_AT_ONCE):
                real, imag = to_floats(sums[k][0]), to_floats(sums[k][1])
                power = multiply(multiply_add(real, real, multiply(imag, imag)), load(units, at))
                store(powers, k * length + at, power)
                loudest = larger(loudest, power)
        if at_least(loudest, least):
            highest = max(highest, largest(loudest))
            for k in range(min(TEMPLATES_AT_ONCE, group.templates - row)):
                own = advanced(powers, k * length)
                pointer(room.rows, np.int32)[found] = row + k
                found += _note_samples(own, length, (level, slope, height), found, room)
    return found, highest


@inlined
def _accumulate(sums: tuple[Vector, Vector], pair: int, for_real: Vector, for_imag: Vector) -> Any:
    weight = splat_int(pair)
    return dot_pairs(sums[0], for_real, weight), dot_pairs(sums[1], for_imag, weight)


@helper
def _note_samples(
    powers: Pointer, length: int, levels: tuple[float, float, float], place: int, room: Any
) -> bool:
    """List one template's loud samples, with its loudest first. Tell whether it has any."""
    level, slope, height = levels
    loudest = splat(np.float32(0))
    for at in range(0, length, LANES):
        loudest = larger(loudest, load(powers, at))
    highest = largest(loudest)
    if highest < level * level:
        return False
    level += slope * max(np.sqrt(highest) - height, 0.0)
    least = splat(min(np.float32(level * level), highest))
    times = pointer(room.times, np.int32)
    starts = advanced(pointer(room.starts, np.int32), place * (1 + MOST_SAMPLES))
    count = 0
    for at in range(0, length, LANES):
        bits = at_least(load(powers, at), least)
        while bits:
            own = at + lowest_bit(bits)
            bits &= bits - 1  # Clears that bit.
            if count < MOST_SAMPLES:
                count += 1
                starts[count] = times[own]
            if powers[own] == highest:
                starts[count] = starts[1]
                starts[1] = times[own]
    starts[0] = count
    return True

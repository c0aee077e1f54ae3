"""One core: our own transform and vector code, beside SciPy's FFT and a plain Numba loop.

    python benchmarks/transform.py [BANK...]

Each does the work of one stride for a sample of a real bank's groups, and they take turns.
The rivals get their input in the layout that suits them, outside the time that is measured.
Their results are checked against ours.
"""

import sys
import time
from functools import partial

from common import DATA, DESIGN, report, use_one_core

use_one_core()

import numba
import numpy as np
from scipy import fft

from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.core.transform import output_series
from stream_rp.core.vectors import LANES
from stream_rp.factors.build import factorize
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_psd
from stream_rp.io.span_cache import cached_groups, cached_spans
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.search.correlator import Correlator
from stream_rp.settings import FactorSettings, post_merger_for

BANKS = ("3ogc_bbh2", "3ogc_bns")
GROUPS = 8
"""How many of a bank's groups are factorized. More would take minutes."""
ROUNDS = 9
TURN_S = 0.1


def scipy_series(spectra, samples, wanted, axis):
    """Return the (wanted, rank) outputs of complex `spectra`, whose bins lie along `axis`."""
    by_bin = np.moveaxis(spectra, axis, 0)
    if len(by_bin) > samples:
        folded = by_bin[:samples].copy(order="K")
        for first in range(samples, len(by_bin), samples):
            aliases = by_bin[first : first + samples]
            folded[: len(aliases)] += aliases
        spectra = np.moveaxis(folded, 0, axis)
    series = fft.fft(spectra, samples, axis)
    return np.ascontiguousarray(np.moveaxis(series, axis, 0)[wanted])


@numba.njit(fastmath=True, error_model="numpy")
def plain_spectra(coefficients, units, lags, bin_starts, spectra, offsets):
    """Return conj(Y) as (bins, 2, rank), from `coefficients` of (k, 2, rank).

    The real parts lie apart from the imaginary ones, so that Numba vectorizes the inner loop.
    """
    rank = coefficients.shape[2]
    outputs = np.zeros((len(bin_starts) - 1, 2, rank), np.float32)
    for f in range(len(outputs)):
        for k in range(np.uint32(bin_starts[f]), np.uint32(bin_starts[f + 1])):
            data = spectra[np.uint32(offsets[np.uint32(lags[k])] + f)] * units[k]
            for j in range(rank):
                real = np.float32(coefficients[k, 0, j])
                imag = np.float32(coefficients[k, 1, j])
                outputs[f, 0, j] += real * data.real + imag * data.imag
                outputs[f, 1, j] += imag * data.real - real * data.imag
    return outputs


def correlator_in_noise(name):
    """Return a correlator for groups from all over a bank, with its buffer full of white noise."""
    bank = load_bank(DATA / "banks" / f"{name}.hdf")
    settings = FactorSettings(post_merger_s=post_merger_for(bank.heaviest))
    plans = cached_groups(bank, settings)
    plans = [plans[number] for number in np.linspace(0, len(plans) - 1, GROUPS, dtype=int)]
    spans = cached_spans(bank, plans, settings)
    factors = factorize(bank, load_psd(DESIGN, 20), settings, plans=plans, spans=spans)
    correlator = Correlator(factors, stride_s=1)
    rng = np.random.default_rng(0)
    for second in range(factors.history_s):
        whole = (Segment(second * RATE_HZ, (second + 1) * RATE_HZ),)
        data = rng.standard_normal(RATE_HZ, np.float32)
        correlator.push(WhitenedBlock(whole[0].start, data, whole, whole, gates=(), epoch=0))
    return correlator


def as_complex(outputs, rank):
    """Return our (columns, bins, LANES) floats as (bins, rank) complex numbers."""
    return np.hstack(outputs).view(np.complex64)[:, :rank]


def require_same(ours, theirs):
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-4 * np.abs(ours).max())


def spectra_calls(correlator, group):
    """Return our call and the plain loop's."""
    buffer = correlator.buffer.spectra.ravel(), correlator.buffer.offsets()
    cells = group.cell_units, group.lags, group.bin_starts, *buffer
    apart = np.stack([group.coefficients[:, 0::2], group.coefficients[:, 1::2]], axis=1)
    ours = partial(correlator.outputs, group)
    plain = partial(plain_spectra, apart, *cells)
    parts = plain()
    require_same(as_complex(ours(), group.rank), parts[:, 0] + 1j * parts[:, 1])
    return ours, plain


def series_calls(correlator, group):
    """Return our call, and SciPy's with the surrogates side by side and one after another."""
    samples = group.sampling.rate_hz * correlator.length_s
    wanted = np.arange(correlator.valid * group.sampling.rate_hz // RATE_HZ)
    outputs = correlator.outputs(group)
    spectra = as_complex(outputs, group.rank)
    ours = partial(output_series, outputs, samples, 0, len(wanted))
    rivals = [
        partial(scipy_series, np.ascontiguousarray(own), samples, wanted, axis)
        for axis, own in enumerate((spectra, spectra.T))
    ]
    for rival in rivals:
        require_same(ours().view(np.complex64)[:, : group.rank], rival())
    return ours, *rivals


def cpu_s(calls):
    """Return the processor time of one pass through `calls`."""
    began = time.process_time()
    passes = 0
    while (spent_s := time.process_time() - began) < TURN_S:
        for call in calls:
            call()
        passes += 1
    return spent_s / passes


def in_turns(calls_by_group):
    """Return our microseconds for a group, and each rival's time over ours with its range."""
    contenders = list(zip(*calls_by_group, strict=True))
    ours, *rivals = np.array([[cpu_s(calls) for calls in contenders] for _ in range(ROUNDS)]).T
    ratios = [rival / ours for rival in rivals]
    cells = [f"{np.median(own):.1f} ({own.min():.1f}-{own.max():.1f})" for own in ratios]
    return f"{1e6 * np.median(ours) / len(calls_by_group):.0f}", *cells


def extremes(values):
    return f"{min(values)}-{max(values)}"


def main():
    series_rows, spectra_rows = [], []
    for name in sys.argv[1:] or BANKS:
        correlator = correlator_in_noise(name)
        groups = correlator.factors.groups
        ranks = extremes([group.rank for group in groups])

        calls = [series_calls(correlator, group) for group in groups]
        lengths = extremes([group.sampling.rate_hz * correlator.length_s for group in groups])
        series_rows.append([name, ranks, lengths, *in_turns(calls)])

        calls = [spectra_calls(correlator, group) for group in groups]
        coefficients = extremes([len(group.lags) for group in groups])
        spectra_rows.append([name, ranks, coefficients, *in_turns(calls)])
    header = ["bank", "ranks", "lengths", "ours, us", "SciPy by columns", "SciPy by rows"]
    report(f"output_series, and time over ours, with {LANES} lanes", header, series_rows)
    header = ["bank", "ranks", "coefficients", "ours, us", "plain Numba"]
    report(f"output_spectra, and time over ours, with {LANES} lanes", header, spectra_rows)


if __name__ == "__main__":
    main()

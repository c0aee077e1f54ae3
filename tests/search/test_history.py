"""The SNR series of the last seconds, which the time slides read."""

import numpy as np
from pycbc.filter import matched_filter
from pycbc.types import TimeSeries

import oracle
from helpers import GPS, OneDetector, bank_around, blocks_of, factors_for
from stream_rp.search.correlator import Correlator
from stream_rp.search.history import SERIES_RATE_HZ, STEP, History
from stream_rp.settings import SearchSettings


def test_the_stretch_holds_pycbcs_snr():
    factors = factors_for(bank_around(20, 15, count=60, width=0.1), group_size=30)
    strain = oracle.noise(32, seed=3)
    detector = OneDetector(factors, SearchSettings(refactorize=False))
    correlator, history = Correlator(factors, 1, kept_s=10), History(8, 2)
    for block in list(blocks_of(strain))[:28]:
        correlator.push(detector.process(block).block)
        history.add(correlator)

    templates = np.concatenate([group.plan.template_ids[[0, -1]] for group in factors.groups])
    series = np.empty((len(templates), 8 * SERIES_RATE_HZ), np.complex64)
    history.read_stretch(templates, series)
    first = history.stretch.start * STEP - GPS * oracle.RATE
    data = TimeSeries(strain, 1 / oracle.RATE)
    for row, own in zip(templates, series, strict=True):
        waveform = oracle.template(factors.bank, row, 32)
        direct = matched_filter(waveform, data, oracle.psd_series(32), 20, 1000).numpy()
        assert np.std(own.conj() - direct[first::STEP][: len(own)]) < 0.12

"""PyCBC Live's batched matched filter, set up as `pycbc_live` sets it up.

It is spared its conditioning: the overwhitened data are made before the clock starts.
"""

import os
import sys
import time
from pathlib import Path

# PyCBC finds the MKL that pip installed only through this variable.
os.environ["LD_LIBRARY_PATH"] = os.pathsep.join(
    filter(None, [str(Path(sys.prefix) / "lib"), os.environ.get("LD_LIBRARY_PATH")])
)

import numpy as np
import pycbc
import pycbc.fft
import pycbc.psd
from pycbc.fft import backend_cpu
from pycbc.filter import LiveBatchMatchedFilter
from pycbc.types import FrequencySeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq
from pycbc.waveform import LiveFilterBank

from common import DESIGN
from stream_rp.io.banks import write_bank

RATE_HZ = 2048
TRIM_S = 0.25
BACKENDS = [name for name in ("fftw", "mkl") if name in pycbc.fft.get_backend_names()]
BATCH_SIZE = 2**22


class Noise:
    """Stands in for `StrainBuffer`, with a few stretches of Gaussian noise that take turns."""

    sample_rate = RATE_HZ
    trim_padding = int(TRIM_S * RATE_HZ)
    start_time = 0
    TURNS = 4

    def __init__(self, stride_s):
        self.blocksize = stride_s
        self.turn = 0
        self._made = {}

    def overwhitened_data(self, delta_f):
        if delta_f not in self._made:
            size = round(RATE_HZ / 2 / delta_f) + 1
            model = pycbc.psd.from_string(DESIGN, size, delta_f, 15) * pycbc.DYN_RANGE_FAC**2
            model.data[model.data == 0] = np.inf
            psd, rng = model.astype(np.float32), np.random.default_rng(size)
            self._made[delta_f] = []
            for _ in range(self.TURNS):
                white = rng.standard_normal(2 * size).view(complex) / np.sqrt(4 * delta_f)
                series = FrequencySeries(white / np.sqrt(psd.data), delta_f, dtype=np.complex64)
                series.psd = psd
                self._made[delta_f].append(series)
        return self._made[delta_f][self.turn % self.TURNS]


class PycbcLive:
    """The filter for one sample of a bank, with the faster of its FFT back ends."""

    def __init__(self, sample, folder, stride_s, threshold, backends=BACKENDS):
        assert BACKENDS, "PyCBC has neither MKL nor FFTW, and its numpy FFT gives wrong SNRs"
        write_bank(folder / "sample.hdf", sample, {})
        bank = LiveFilterBank(str(folder / "sample.hdf"), RATE_HZ, stride_s + 2 * TRIM_S)
        self._templates = [bank[row] for row in range(len(bank))]
        self._noise, self._threshold = Noise(stride_s), threshold
        speeds = {}
        for backend in backends:
            self._build(backend)
            speeds[backend] = max(self.templates_in_real_time() for _ in backends)
        self.backend = max(speeds, key=speeds.get)
        if self.backend != backends[-1]:
            self._build(self.backend)
        # PyCBC caches each template's chi-squared bins on its first trigger.
        for _ in range(Noise.TURNS):
            self.templates_in_real_time()

    def _build(self, backend):
        backend_cpu.set_backend([backend])
        assert backend_cpu.cpu_backend == backend
        no_sine_gaussians = SingleDetSGChisq(None)
        self._filter = LiveBatchMatchedFilter(
            self._templates, self._threshold, "16", no_sine_gaussians, maxelements=BATCH_SIZE
        )

    def templates_in_real_time(self):
        """Filter one stride, and return how many templates one core would keep up with."""
        self._noise.turn += 1
        began = time.perf_counter()
        self._filter.process_data(self._noise)
        elapsed = time.perf_counter() - began
        return len(self._templates) * self._noise.blocksize / elapsed

"""Independent answers: PyCBC's noise, waveforms and direct matched filter."""

from functools import cache

import numpy as np
from pycbc import filter as pycbc_filter
from pycbc import psd as pycbc_psd
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.waveform import get_fd_waveform, get_td_waveform
from scipy import optimize

RATE = 2048
DESIGN = "aLIGOZeroDetHighPower"


@cache
def psd_series(duration, name=DESIGN, rate=RATE):
    length = duration * rate // 2 + 1
    if name.endswith(".txt"):
        return pycbc_psd.from_txt(name, length, 1 / duration, 20, is_asd_file="asd" in name.lower())
    return pycbc_psd.from_string(name, length + 1, 1 / duration, 10)[:length]


def noise(duration, seed, name=DESIGN, rate=RATE):
    psd = psd_series(duration, name, rate).numpy()
    white = np.random.default_rng(seed).standard_normal(duration * rate)
    return np.fft.irfft(np.fft.rfft(white) * np.sqrt(psd * rate / 2))


def template(bank, row, duration, rate=RATE):
    parameters = {name: column[row].item() for name, column in bank.columns().items()}
    parameters["f_lower"] = max(parameters["f_lower"], 20)
    if parameters["approximant"] == "TaylorT4":
        plus, _ = get_td_waveform(**parameters | {"f_lower": 20}, delta_t=1 / 4096)
        plus = plus.taper_timeseries("start").to_frequencyseries(1 / duration)
        plus = plus.cyclic_time_shift(float(plus.start_time))
        plus[: round(parameters["f_lower"] * duration)] = 0
    else:
        plus, _ = get_fd_waveform(**parameters, delta_f=1 / duration)
    plus.resize(duration * rate // 2 + 1)
    return FrequencySeries(plus.numpy(), delta_f=1 / duration)


def sigma(waveform, name=DESIGN):
    duration = round(1 / waveform.delta_f)
    psd = psd_series(duration, name, 2 * (len(waveform) - 1) // duration)
    return pycbc_filter.sigma(waveform, psd, 20)


def signal(waveform, time, snr, phase=0.0, name=DESIGN):
    """Return strain that holds `waveform`, merging `time` seconds after its start."""
    f = waveform.sample_frequencies.numpy()
    spectrum = waveform.numpy() * np.exp(1j * (phase - 2 * np.pi * f * time))
    return np.fft.irfft(spectrum) * 2 * f[-1] * snr / sigma(waveform, name)


def snr_series(waveform, strain, name=DESIGN):
    duration = round(1 / waveform.delta_f)
    rate = len(strain) // duration
    series = TimeSeries(strain, delta_t=1 / rate)
    return pycbc_filter.matched_filter(waveform, series, psd_series(duration, name, rate), 20)


def peak(series, near):
    """Return the time and complex value of the interpolated peak within 10 ms of `near`."""
    z, rate = series.numpy(), round(series.sample_rate)
    first = round((near - 0.01) * rate)
    top = first + np.argmax(np.abs(z[first : first + rate // 50]))
    lags = np.arange(-64, 65)
    # The SNR has positive frequencies alone, so a turn by a quarter of the rate centres its band.
    local = z[top + lags] * (-1j) ** lags

    def at(x):
        return np.sum(local * np.sinc(x - lags) * np.cos(np.pi * (x - lags) / 132) ** 4) * 1j**x

    shift = optimize.minimize_scalar(lambda x: -abs(at(x)), bounds=(-1, 1), method="bounded").x
    return (top + shift) / rate, at(shift)

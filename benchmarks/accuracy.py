"""What speed costs: every template's triggers beside those of PyCBC's direct matched filter."""

import numpy as np
from pycbc.filter import matched_filter
from pycbc.types import TimeSeries
from scipy import ndimage

import oracle
from common import report
from helpers import factors_for, find_triggers, measured_losses, seconds
from stream_rp.bank.table import chirp_mass
from stream_rp.core.parallel import thread_map
from stream_rp.io.banks import load_bank

DURATION_S, RATE = 1024, oracle.RATE


def direct_triggers(waveform, spectrum):
    """Return the times and heights of the peaks above 5.5 that are the loudest within a second."""
    snr = np.abs(matched_filter(waveform, spectrum, oracle.psd_series(DURATION_S), 20).numpy())
    at = np.flatnonzero((snr > 5.5) & (snr == ndimage.maximum_filter1d(snr, 2 * RATE + 1)))
    at = at[(at > 32 * RATE) & (at < (DURATION_S - 2) * RATE)]
    left, middle, right = snr[at - 1], snr[at], snr[at + 1]
    return at / RATE, middle + (right - left) ** 2 / (8 * (2 * middle - left - right))


def main():
    full, rng = load_bank(None), np.random.default_rng(0)
    near = np.abs(chirp_mass(full.mass1, full.mass2) - 12) + 10 * (full.mass1 > 2 * full.mass2)
    bank = full.take(np.argsort(near)[:192])
    factors, strain = factors_for(bank), oracle.noise(DURATION_S, seed=4)
    for time in np.arange(40, DURATION_S - 4, 3.3):
        waveform, first = oracle.template(bank, rng.integers(len(bank)), 32), int(time) - 28
        signal = oracle.signal(waveform, time - first, rng.uniform(7, 12), rng.uniform(0, 7))
        strain[first * RATE :][: len(signal)] += signal
    ours, every = (
        find_triggers(factors, strain, snr_threshold=4.5, false_dismissal=share)
        for share in (0.01, 0)
    )
    spectrum, differences = TimeSeries(strain, 1 / RATE).to_frequencyseries(), []
    for row in range(len(bank)):
        own = ours[ours["template_id"] == row]
        for time, snr in zip(
            *direct_triggers(oracle.template(bank, row, DURATION_S), spectrum), strict=True
        ):
            differences.append(own["snr"][np.abs(seconds(own) - time) < 1].max(initial=0) - snr)
    differences = np.array(differences)
    kept = differences > -0.5
    worst = [g.plan.template_ids[np.argsort(g.snr_loss)[-8:]] for g in factors.groups]
    row = [len(kept), np.sum(~kept), f"{np.sqrt(np.mean(differences[kept] ** 2)):.3f}"]
    row += [
        f"{1 - len(ours) / len(every):.2%}",
        f"{measured_losses(factors, np.concatenate(worst), 32).max():.3%}",
    ]
    header = [
        "direct, above 5.5",
        "lost",
        "rms difference",
        "all triggers: screened out",
        "worst loss, no noise",
    ]
    report(f"{len(bank)} templates on {DURATION_S} s with weak signals", header, [row])


if __name__ == "__main__":
    with thread_map(1):
        main()

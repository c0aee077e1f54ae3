"""What speed costs: every template's triggers beside those of PyCBC's direct matched filter.

Beside a loud sample, a group keeps only its loudest triggers. That bound is lifted for the
comparison, and what it cuts is measured apart.
"""

from dataclasses import replace
from unittest import mock

import numpy as np
from pycbc.filter import matched_filter
from pycbc.types import TimeSeries
from scipy import ndimage

from common import DATA, cached_factors, report

# isort: split
import oracle
from helpers import find_triggers, measured_losses, seconds
from stream_rp.core.parallel import thread_map
from stream_rp.io.banks import load_bank
from stream_rp.search import scan_plan
from stream_rp.search.engine import group_thresholds
from stream_rp.settings import SearchSettings
from verdict import conclude, require

DURATION_S, RATE, TEMPLATES = 1024, oracle.RATE, 96
MARGIN = 0.5
DISMISSAL = 0.01
GROUPS = (("3ogc_bbh2", 0.3, 32, 3.3), ("3ogc_bbh2", 0.9, 32, 3.3), ("3ogc_bns", 0.5, 256, 6.1))
"""A bank, where a group lies in it, and the length and the spacing of its signals in seconds."""


def direct_triggers(waveform, spectrum, level, length_s):
    """Return the times and heights of the peaks above `level` that are loudest within a second."""
    snr = np.abs(matched_filter(waveform, spectrum, oracle.psd_series(DURATION_S), 20).numpy())
    at = np.flatnonzero((snr > level) & (snr == ndimage.maximum_filter1d(snr, 2 * RATE + 1)))
    at = at[(at > length_s * RATE) & (at < (DURATION_S - 2) * RATE)]
    left, middle, right = snr[at - 1], snr[at], snr[at + 1]
    return at / RATE, middle + (right - left) ** 2 / (8 * (2 * middle - left - right))


def loudest_at(times, triggers):
    at = seconds(triggers)
    return np.array([triggers["snr"][np.abs(at - time) < 0.1].max(initial=0) for time in times])


def measure(whole, place, length_s, spacing_s):
    """Search with one group, as it is in the whole bank."""
    group, rng = whole.groups[int(place * len(whole.groups))], np.random.default_rng(0)
    factors, ids = replace(whole, groups=(group,)), group.plan.template_ids
    (threshold,) = group_thresholds(factors, SearchSettings())
    strain = oracle.noise(DURATION_S, seed=4)
    times = np.arange(length_s + 8, DURATION_S - 4, spacing_s)
    for time in times:
        first = int(time) - length_s + 4
        waveform = oracle.template(whole.bank, rng.choice(ids), length_s)
        signal = oracle.signal(waveform, time - first, rng.uniform(6, 9), rng.uniform(0, 7))
        strain[first * RATE :][: len(signal)] += signal
    bounded = find_triggers(factors, strain, false_dismissal=DISMISSAL)
    with mock.patch.object(scan_plan, "_MOST_TRIGGERS", len(whole.bank) ** 2):
        ours, every = (
            find_triggers(factors, strain, false_dismissal=share) for share in (DISMISSAL, 0)
        )
    shortfall = np.max(loudest_at(times, ours) - loudest_at(times, bounded))
    spectrum, differences = TimeSeries(strain, 1 / RATE).to_frequencyseries(), []
    for row in rng.choice(ids, TEMPLATES, replace=False):
        own, waveform = (
            ours[ours["template_id"] == row],
            oracle.template(whole.bank, row, DURATION_S),
        )
        peaks = direct_triggers(waveform, spectrum, threshold + MARGIN, length_s)
        for time, snr in zip(*peaks, strict=True):
            differences.append(own["snr"][np.abs(seconds(own) - time) < 1].max(initial=0) - snr)
    differences = np.array(differences)
    kept = differences > -MARGIN
    worst = ids[np.argsort(group.snr_loss)[-8:]]
    loss = measured_losses(factors, worst, length_s).max()
    rms = np.sqrt(np.mean(differences[kept] ** 2))
    require(np.mean(~kept) <= DISMISSAL, "no more of PyCBC's peaks are lost than the screen may")
    require(1 - len(ours) / len(every) <= DISMISSAL, "the screen drops no more than it may")
    require(shortfall <= 0.1, "the bound on triggers leaves each signal its SNR to 0.1")
    require(rms <= 0.1, "SNRs are PyCBC's to 0.1 rms")
    require(loss <= 0.005, "no template loses over 0.5% of SNR")
    return [
        len(ids),
        threshold,
        len(kept),
        np.sum(~kept),
        f"{rms:.3f}",
        f"{1 - len(ours) / len(every):.2%}",
        f"{loss:.3%}",
        f"{1 - len(bounded) / len(ours):.1%}",
        f"{shortfall:.3f}",
    ]


def main():
    names = {name for name, *_ in GROUPS}
    banks = {name: cached_factors(load_bank(DATA / "banks" / f"{name}.hdf")) for name in names}
    rows = [[name, *measure(banks[name], *rest)] for name, *rest in GROUPS]
    header = f"bank|templates|threshold|direct peaks {MARGIN} above it|lost|rms difference"
    header += "|all triggers: screened out|worst loss, no noise|cut by the bound|most SNR it costs"
    report(f"{TEMPLATES} templates of a group, on {DURATION_S} s", header.split("|"), rows)


if __name__ == "__main__":
    with thread_map(1):
        main()
    conclude()

"""What the catalogue of a simulated run says, beside the truth. Only its files are read."""

import json

import numpy as np
from astropy.table import Table
from igwn_segments import segment, segmentlist
from scipy import special, stats

from common import report
from stream_rp.report.rates import one_in
from verdict import require

MATCH_S = 0.15
"""A candidate this near to a merger is that signal, unless by chance."""
CLEAR_S = 1.0
"""Further from every merger, a candidate is noise, and no signal has taken its place."""
NOISE_RATES_HZ = (1 / 120, 1 / 600, 1 / 3600, 1 / 86400)
P_ASTRO_TOLERANCE = 0.05
KINDS = ("BBH", "NSBH", "BNS")
_LEAST_SEARCHED = 0.97
"""The start of each lock is not searched, nor are the gates."""


def judge_catalogue(folder, locks, mergers_gps, kinds, true_factor):
    """Print and require all.

    `locks` has each detector's (n, 2) GPS times with data, and `kinds` each merger's of `KINDS`.
    """
    summary = json.loads((folder / "summary.json").read_text())
    candidates = [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]
    gps, far_hz, p_astro = (
        np.array([own[key] for own in candidates])
        for key in ("gps_time", "far_final_hz", "p_astro_final")
    )
    _, apart_s = _nearest(gps, mergers_gps)

    observed = _segments(np.concatenate(list(locks.values())))
    searched_s = sum(sum(day["seconds"].values()) for day in summary["days"])

    def share_near_mergers(reach_s):
        near = _segments(mergers_gps[:, None] + [-reach_s, reach_s])
        return abs(observed & near) / abs(observed)

    judge_livetime(summary, locks)
    judge_noise(far_hz[apart_s > CLEAR_S], searched_s * (1 - share_near_mergers(CLEAR_S)))
    judge_rate(summary["rate"], true_factor)
    judge_p_astro(p_astro, apart_s < MATCH_S, share_near_mergers(MATCH_S))
    judge_events(Table.read(folder / "catalog.ecsv"), mergers_gps, kinds)


def judge_livetime(summary, locks):
    """Require that the time with data was searched, and counts once."""
    rows = []
    for name, own in locks.items():
        simulated_s = np.diff(own).sum()
        searched_s = summary["detectors"][name]["analysed_seconds"]
        holds = _LEAST_SEARCHED * simulated_s <= searched_s <= simulated_s
        require(holds, f"{name}'s time is searched, and counts once")
        rows.append([name, len(own), simulated_s, f"{searched_s:.0f}"])
    report("Livetime", ["detector", "locks", "simulated s", "searched s"], rows)


def judge_noise(fars_hz, observed_s):
    """Require the counts of noise to lie in their Poisson bands of 3 sigma."""
    rows = []
    for far_hz in NOISE_RATES_HZ:
        count, expected = np.count_nonzero(fars_hz <= far_hz), far_hz * observed_s
        low, high = stats.poisson(expected).ppf(special.ndtr([-3, 3]))
        require(low <= count <= high, f"the noise at {one_in(far_hz)} lies in its band")
        rows.append([one_in(far_hz), count, f"{expected:.1f}", f"{low:.0f} to {high:.0f}"])
    title = f"Noise, in the {observed_s:.0f} s that are clear of mergers"
    report(title, ["false alarms", "counted", "expected", "3 sigma"], rows)


def judge_rate(rate, true_factor):
    """Require the fitted rate's 90% interval to hold the true one."""
    low, median, high = rate["factor"]
    require(low <= true_factor <= high, "the fitted rate holds the true one")
    row = [f"{value:.0f}" for value in (true_factor, median, low, high, rate["confident"])]
    header = ["true", "fitted", "5%", "95%", "confident signals"]
    report("The rate, over the population's", header, [row])


def judge_p_astro(p_astro, is_matched, chance):
    """Require each tenth's share of signals to be its mean p_astro, within two counting errors.

    Noise matches a merger with the `chance` c. So of candidates with the share p of signals,
    q = p + (1 - p) c match, and the share of signals is (q - c) / (1 - c).
    """
    rows = []
    tenths = np.minimum((10 * p_astro).astype(int), 9)
    for tenth in np.unique(tenths):
        p = p_astro[tenths == tenth]
        q = p + (1 - p) * chance
        true = (is_matched[tenths == tenth].mean() - chance) / (1 - chance)
        error = np.sqrt(np.sum(q * (1 - q))) / len(p) / (1 - chance)
        span = f"{tenth / 10:.1f} to {(tenth + 1) / 10:.1f}"
        holds = abs(true - p.mean()) <= P_ASTRO_TOLERANCE + 2 * error
        require(holds, f"p_astro_final is true to {P_ASTRO_TOLERANCE} from {span}")
        rows.append([span, len(p), f"{p.mean():.3f}", f"{true:.3f} +- {error:.3f}"])
    require(len(rows) == 10, "every tenth of p_astro_final has a candidate")
    report("Calibration", ["p_astro_final", "candidates", "mean", "share of signals"], rows)


def judge_events(events, mergers_gps, kinds):
    """Require the event table to hold mergers of each kind that there is, and none twice."""
    nearest, apart_s = _nearest(np.array(events["GPS"]), mergers_gps)
    is_matched = apart_s < MATCH_S
    require(np.all(np.diff(events["GPS"]) > MATCH_S), "no event stands twice")
    said = np.array(KINDS)[np.argmax([events[f"p_{kind}"] for kind in KINDS], axis=0)]
    true = np.where(is_matched, kinds[nearest], "noise")
    rows = []
    for kind in (*KINDS, "noise"):
        mergers, found = np.count_nonzero(kinds == kind), np.count_nonzero(true == kind)
        require(found or not mergers, f"a {kind} is among the events")
        if mergers or found:
            rows.append([kind, mergers, found, *(sum(said[true == kind] == own) for own in KINDS)])
    header = ["truth", "mergers", "events", *(f"likeliest {kind}" for kind in KINDS)]
    report("The event table", header, rows)
    print(f"Its p_astro_final expects {np.sum(1 - events['p_astro_final']):.1f} of noise.")


def _segments(rows):
    return segmentlist(segment(*row) for row in rows.tolist()).coalesce()


def _nearest(times_s, rising_s):
    """Return the place of the nearest of `rising_s` to each time, and how far off that is."""
    places = np.searchsorted((rising_s[1:] + rising_s[:-1]) / 2, times_s)
    return places, np.abs(times_s - rising_s[places])

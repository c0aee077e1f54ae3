"""stream-rp on one segment of the challenge, with its default settings and a cold start.

It is given a bank and a population for the set, as the challenge's entrants knew the recipe. It is
told nothing of the spectra, the signals or the glitches.
"""

import subprocess

import numpy as np

import volume
from challenge_sets import HEAVIEST, PADDING_S, SET_1, SET_3
from common import DESIGN, command
from scenes import LIGO
from stream_rp.bank.population import Population, Sources
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.events.slides import join_slides
from stream_rp.events.thinning import relative, slide_weights
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.replay.archive import Archive
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.job import Pass
from stream_rp.replay.start import make_job
from stream_rp.settings import FactorSettings
from stream_rp.stages.refactorizer import InitialFactors

START_GPS = 1_262_303_000
CLEAR_S = 1.0
"""Time counts as noise if it is this far from any merger. The search's own background does so."""
_KEPT_SLIDES = 20_000
"""A segment's loudest are kept. They reach to about one false alarm a minute."""

_PLACEMENT = {
    SET_1: f"--psd {DESIGN} --max-spin 0 --minimal-match 0.99",
    SET_3: "--psd aLIGOaLIGOO3LowT1800545 --max-spin 0.9 --minimal-match 0.98 --uncovered 0.02",
}
POPULATIONS = {
    SET_1: Population((Sources(1, (7, 33), (7, 25), max_spin1=0.01, max_spin2=0.01),), 5),
    SET_3: Population((Sources(1, (5, 33), (5, 25), spin_width=0.33),), 5),
}
"""The challenge's masses are in the detector frame, and its space is Euclidean. These populations
resemble that, at the redshifts at which the search weighs its templates. An aligned part of set 3's
spins has the standard deviation 0.99 / 3."""


def place_bank(data_set, path):
    """Place a bank for a set's masses, unless it is there."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        masses = "--min-mass", data_set.lightest, "--max-mass", HEAVIEST
        options = *masses, *_PLACEMENT[data_set].split(), "--out", path
        subprocess.run(command("bank", "place", *options), check=True)


def rank(strains, bank, population):
    """Return the candidates and slides of the (d, t) strain, from a replay's pass through it."""
    timelines = {
        name: Timeline([StoredSeries.in_memory(name, name, START_GPS, RATE_HZ, strain)])
        for name, strain in zip(LIGO, strains, strict=True)
    }
    initial = InitialFactors.suited(bank, FactorSettings(), {}, as_given=False)
    job = make_job(Archive.between(timelines, None, None), Inputs(initial, population=population))
    candidates, slides = [], []
    for _, findings in Pass(job, job.archive.segment).findings():
        candidates += findings.ranked.final
        slides += findings.ranked.slides
    return candidates, join_slides(slides)


class NoiseTime:
    """The time of a segment that is clear of its ends and of its mergers."""

    def __init__(self, mergers_s, duration_s):
        around_s = np.add.outer(mergers_s, [-CLEAR_S, CLEAR_S]).ravel()
        self._edges_s = np.r_[PADDING_S, around_s, duration_s - PADDING_S]
        steps_s = np.diff(self._edges_s)
        steps_s[1::2] = 0
        self._before_s = np.r_[0, np.cumsum(steps_s)]

    def holds(self, times_s):
        """Tell which times are in it."""
        return np.searchsorted(self._edges_s, times_s) % 2 == 1

    def before_s(self, times_s):
        """Return how much of it lies before each time."""
        return np.interp(times_s, self._edges_s, self._before_s)


def _seconds(samples):
    return (samples - START_GPS * RATE_HZ) / RATE_HZ


def slid_noise(slides, noise_time):
    """Return the (3, n) time and ranking of the slid noise, and each one's share of a candidate.

    A time has many slides, of which some meet a signal in the other detector. The rest share it.
    """
    times_s = _seconds(slides.samples)
    is_noise = noise_time.holds(times_s).all(axis=0)
    rows = np.searchsorted(slides.livetime[:, 0], slides.samples[0, is_noise], side="right") - 1
    counts = slides.livetime[rows, 2].astype(float)
    if len(slides.live) > 1:
        past_s = _seconds(slides.livetime[rows, 3:].T)
        counts *= np.diff(noise_time.before_s(past_s), axis=0)[0] / np.diff(past_s, axis=0)[0]
    weights = slide_weights(relative(slides.rankings, slides.offsets), len(slides.live))
    return np.array([times_s[0, is_noise], slides.rankings[is_noise], weights[is_noise] / counts])


def search(segment, bank, *, has_glitches):
    """Return the ranking of each signal in a segment, and the noise at zero lag and in slides."""
    strains = segment.noise()
    segment.add_signals(strains)
    if has_glitches:
        segment.add_glitches(strains)
    candidates, slides = rank(strains, bank, POPULATIONS[segment.binaries.data_set])
    times_s = np.array([own.time_ns / NS_PER_S - START_GPS for own in candidates])
    rankings = np.array([own.ranking_statistic for own in candidates])
    noise_time = NoiseTime(segment.times_s, segment.duration_s)
    slid = np.hstack([slid_noise(own, noise_time) for own in slides])
    return {
        "rankings": volume.best_near(segment.times_s, times_s, rankings),
        "zero_lag": np.array([times_s, rankings])[:, noise_time.holds(times_s)],
        "slid": slid[:, np.argsort(-slid[1])[:_KEPT_SLIDES]],
    }

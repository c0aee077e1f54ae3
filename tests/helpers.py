"""Short ways to set up and run the search."""

import json
from functools import cache
from pathlib import Path
from unittest import mock

import h5py
import msgspec
import numpy as np
import pytest

import oracle
from oracle import DESIGN, RATE
from stream_rp.bank.population import DEFAULT_POPULATION
from stream_rp.bank.table import Bank
from stream_rp.factors.build import factorize
from stream_rp.io.events_jsonl import parse_record
from stream_rp.io.psds import load_curve, load_psd
from stream_rp.noise.blocks import StrainBlock
from stream_rp.replay.pipeline import DetectorPipeline, search_strides
from stream_rp.results.livetime import Livetime
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import NO_TRIGGERS
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.significance.background import Background, conditions
from stream_rp.significance.judge import Judge
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene
from stream_rp.stages.events import Events
from stream_rp.stages.ingest import FirstNoise
from stream_rp.stages.refactorizer import InitialFactors, Refactorizer
from stream_rp.stages.worker import Worker

GPS = 1_300_000_000


def bank_around(mass1, mass2, count=24, width=0.02, seed=0, **columns):
    """Return a bank whose row 0 has these masses, and whose other rows lie close by."""
    scatter = 1 + width * np.random.default_rng(seed).uniform(-1, 1, (2, count))
    scatter[:, 0] = 1
    fixed = {name: np.full(count, value) for name, value in columns.items()}
    return Bank.from_columns({"mass1": mass1 * scatter[0], "mass2": mass2 * scatter[1], **fixed})


@cache
def psd(name=DESIGN):
    return load_psd(name, 20)


def factors_for(bank, name=DESIGN, **settings):
    return factorize(bank, psd(name), FactorSettings(**settings))


def scene_of(**content):
    return Scene(Curve(*load_curve(DESIGN)), start_gps=GPS, **content)


def blocks_of(strain, stride_s=1.0, rate=RATE, offset_ns=0):
    """Yield `strain`, which starts at GPS, stride by stride, and then a second of gap."""
    size = round(stride_s * rate)
    padded = np.concatenate([strain, np.full(max(rate, size) + -len(strain) % size, np.nan)])
    for first in range(0, len(padded), size):
        start = GPS * RATE + first * RATE // rate
        yield StrainBlock(start, rate, padded[first : first + size], offset_ns)


def block_of(archive, detector, segment=None):
    return archive.timelines[detector].block(segment or archive.segment, archive.segment)


def refactorizer_for(factors, search, detectors=("H1",), mapper=map):
    refactorizer = Refactorizer(InitialFactors.of(factors), search, mapper)
    for name in detectors:
        refactorizer.adopt(name, factors)
    return refactorizer


class WholeSearch:
    """The four stages and the significance step, stride by stride, as in the daemon."""

    def __init__(self, refactorizer, search, mapper=map, injected_ns=()):
        factors = next(iter(refactorizer.factors.values()))
        self.detectors = {
            name: DetectorPipeline(name, refactorizer, search)
            for name in sorted(refactorizer.factors)
        }
        self.worker = Worker(search, mapper)
        self.events = Events(factors, search)
        self.background = Background(conditions(factors, search, DEFAULT_POPULATION))
        self.judge = Judge(self.background, search, {None: injected_ns})
        self.final = []
        """The judged candidates that the latest stride has made final."""

    def process(self, blocks):
        (findings,) = self.process_all([blocks])
        return findings

    def process_all(self, several):
        strides = {
            name: [own.process(blocks[name]) for blocks in several]
            for name, own in self.detectors.items()
        }
        return list(map(self._judged, search_strides(strides, self.worker, self.events)))

    def flush(self):
        return self._judged(self.events.flush())

    def _judged(self, findings):
        _, self.final = self.judge.take(findings.ranked)
        return findings


def pipeline_for(factors, search, detectors=("H1", "L1"), mapper=map, injected_ns=()):
    """Return a whole search, with the same factors for each detector."""
    refactorizer = refactorizer_for(factors, search, detectors, mapper)
    return WholeSearch(refactorizer, search, mapper, injected_ns)


class OneDetector(DetectorPipeline):
    """H1's way from raw strain to triggers. It is told what a first look would have shown."""

    def __init__(self, factors, search, mapper=map, noiseless=False):
        super().__init__("H1", refactorizer_for(factors, search, mapper=mapper), search)
        self.restart(FirstNoise(noiseless=noiseless))
        self.worker = Worker(search, mapper)
        self.livetime = Livetime(failures=self.failures)

    @property
    def source(self):
        return SnrSource(self.worker.engines["H1"].correlator)

    def triggers(self, block):
        if (stride := self.process(block)) is None:
            return NO_TRIGGERS
        self.livetime.add(stride)
        return self.worker.process("H1", stride).triggers


def find_triggers(factors, strain, rate=RATE, noiseless=False, **settings):
    search = SearchSettings(**{"refactorize": False, **settings})
    detector = OneDetector(factors, search, noiseless=noiseless)
    return np.concatenate([detector.triggers(b) for b in blocks_of(strain, search.stride_s, rate)])


def seconds(triggers):
    return (triggers["time_ns"] - GPS * 10**9) / 1e9


def near(triggers, time, row=0, within=0.05):
    return triggers[(triggers["template_id"] == row) & (np.abs(seconds(triggers) - time) < within)]


def write_strain(path, strain, start=GPS, rate=RATE, channel="H1:STRAIN"):
    """Write HDF5 in gwpy's layout."""
    with h5py.File(path, "w") as file:
        file.create_dataset(channel, data=strain).attrs.update(x0=start, dx=1 / rate, name=channel)
    return path


def read_events(folder):
    return [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]


def record(**fields):
    """Return a stored candidate, with some fields changed."""
    with (Path(__file__).parent / "stored" / "0.2" / "run" / "events.jsonl").open() as file:
        return msgspec.structs.replace(parse_record(file.readline()), **fields)


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def read_triggers(folder, detector="H1"):
    with h5py.File(folder / "triggers.hdf") as file:
        return {name: column[()] for name, column in file[detector].items()}


def to_rounding(events):
    """A kernel that was just compiled may round otherwise than its copy in the cache."""

    def nearly(text):
        return pytest.approx(float(text), rel=0, abs=min(1e-4, 1e-5 * abs(float(text))))

    rounded = json.loads(json.dumps(events), parse_float=nearly)
    # What rests on random draws moves further, when rounding changes which of them are kept.
    for exact, own in zip(events, rounded, strict=True):
        for key in own.keys() & {"classification", "chirp_mass_interval", "distance_interval_mpc"}:
            own[key] = pytest.approx(exact[key], rel=0.15, abs=0.05)
        for key in own.keys() & {"properties", "sky_area_90_deg2"}:
            own[key] = pytest.approx(exact[key], rel=0.25, abs=0.1)
        own.update(dict.fromkeys(own.keys() & {"sky_peak_deg", "effective_samples"}, mock.ANY))
    return rounded


def as_given_live(events):
    """Return a replay's candidates, to rounding, without what only its end could tell."""
    return to_rounding([{k: v for k, v in one.items() if "_final" not in k} for one in events])


def assert_same_triggers(found, expected):
    for name, column in expected.items():
        relative = 0 if name == "end_time" else 1e-4
        np.testing.assert_allclose(
            found[name], column, rtol=relative, atol=1e-5 if relative == 0 else 1e-4
        )


def open_coinc(out, event):
    """Return a candidate's triggers by detector, as BAYESTAR reads them, and its document."""
    from igwn_ligolw import utils
    from ligo.skymap.io import events

    path = str(out / "candidates" / event["id"] / "coinc.xml.gz")
    (coinc,) = events.ligolw.open(path, psd_file=path).values()
    return {single.detector: single for single in coinc.singles}, utils.load_filename(path)


def measured_losses(factors, rows, duration, name=DESIGN):
    """Search noise-free PyCBC waveforms of these rows, and return the share of SNR that is lost."""
    losses = []
    for number, row in enumerate(rows):
        time = duration - 4 + 0.29 * number % 1
        waveform = oracle.template(factors.bank, row, duration)
        waveform[990 * duration :] = 0  # The band ends here.
        strain = oracle.signal(waveform, time, 20, name=name)
        triggers = find_triggers(factors, strain, noiseless=True, snr_threshold=15)
        (trigger,) = near(triggers, time, row)
        losses.append(1 - trigger["snr"] / 20)
    return np.array(losses)

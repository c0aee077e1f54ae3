"""--event and --run, against a stand-in for GWOSC."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.signal import resample

import oracle
from gwosc_stand_in import RATE, serving
from helpers import GPS, bank_around, block_of, read_events, read_summary
from oracle import DESIGN
from stream_rp import InputError, find_candidates, inject
from stream_rp.api.open_data import find_run, run_urls
from stream_rp.api.segments import segment_lists
from stream_rp.core.time import Segment, to_samples
from stream_rp.io import downloads
from stream_rp.io.banks import write_bank
from stream_rp.io.strain import Channels
from stream_rp.replay.archive import Archive

BANK = bank_around(30, 20, count=4)
DAY_S = 86400
NOISE = 1e-21 * np.random.default_rng(0).normal(size=4 * RATE)


@pytest.fixture
def gwosc(tmp_path, monkeypatch):
    monkeypatch.setattr(downloads, "_WAITS_S", (0, 0))
    with serving(tmp_path / "server") as server:
        server.add_run("O3a", GPS, GPS + 3 * DAY_S, ["H1", "L1"])
        server.add_run("O3b", GPS + 4 * DAY_S, GPS + 6 * DAY_S)
        server.add_run("O3GK", GPS + 7 * DAY_S, GPS + 8 * DAY_S, ["G1", "K1"])
        yield server


def with_signal(seconds, merger_s, seed):
    signal = oracle.signal(oracle.template(BANK, 0, seconds), merger_s, snr=18)
    return resample(oracle.noise(seconds, seed) + signal, seconds * RATE)


def urls_of(gwosc, name, detectors=None, start=None, end=None):
    run = find_run(name, gwosc.url, detectors, start, end)
    return run_urls(run, (0, 0))


def fetching(gwosc, folder, channels=None):
    urls = urls_of(gwosc, "O3a", ["H1"])
    return Archive.fetching(urls, folder, channels or Channels(), GPS, GPS + 3 * DAY_S)


def day(number):
    return Segment(to_samples(GPS + number * DAY_S), to_samples(GPS + number * DAY_S + 4))


def held(folder):
    return sorted(path.name for path in folder.glob("*"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:No URL found")
@pytest.mark.parametrize(
    ("merger_s", "published"), [(16.3, (0, 16)), (15.9, (0, 16)), (24.3, (16,))]
)
def test_the_bulk_files_around_an_event_are_fetched(cli, gwosc, tmp_path, merger_s, published):
    strain = with_signal(32, merger_s, seed=1)
    for first in published:
        gwosc.add_file("O3a", "H1", GPS + first, strain[first * RATE :][: 16 * RATE])
    gwosc.events["GW1"] = {"gps": GPS + merger_s, "detectors": ["H1"], "run": "O3a"}
    write_bank(tmp_path / "bank.hdf", BANK, {})
    out = tmp_path / "out"
    options = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--no-report", "--out", out
    assert "no such event" in cli(
        "replay", "--event", "GW2", "--gwosc", gwosc.url, *options, status=2
    )
    cli("replay", "--event", "GW1", "--gwosc", gwosc.url, *options)
    assert read_summary(out)["gps_span"] == [GPS + published[0], GPS + 32]
    best = max(read_events(out), key=lambda event: event["network_snr"])
    assert best["gps_time"] == pytest.approx(GPS + merger_s, abs=0.01)
    assert best["network_snr"] == pytest.approx(18, abs=2.5)


def test_a_run_is_found_by_its_name_and_times(gwosc, caplog):
    names = [gwosc.add_file("O3a", "H1", GPS + number * DAY_S, NOISE) for number in range(3)]
    names.append(gwosc.add_file("O3b", "H1", GPS + 4 * DAY_S, NOISE))
    gwosc.add_file("O3GK", "G1", GPS + 7 * DAY_S, NOISE)
    urls = [f"{gwosc.url}/archive/{name}" for name in names]
    assert urls_of(gwosc, "o3A") == urls_of(gwosc, "O3a_4KHZ_R1") == {"H1": urls[:3]}
    assert "no strain from L1" in caplog.text
    assert urls_of(gwosc, "O3") == {"H1": urls}
    assert urls_of(gwosc, "O3", ["h1"], GPS + DAY_S + 2, GPS + 2 * DAY_S) == {"H1": urls[1:2]}
    refusals = {
        "no such run, but O3a, O3b, O3GK": ("O5",),
        "has no V1, but H1, L1": ("O3a", ["V1"]),
        "It lasts from 2021-03-17 07:06:22 to": ("O3a", None, GPS + 5 * DAY_S),
        "no strain between": ("O3a", None, GPS + 100, GPS + 200),
    }
    for cause, arguments in refusals.items():
        with pytest.raises(InputError, match=cause):
            urls_of(gwosc, *arguments)
    assert not gwosc.fetched


def test_a_file_is_fetched_when_it_is_read_and_deleted_after_its_chunks(gwosc, tmp_path):
    names = [gwosc.add_file("O3a", "H1", GPS + n * DAY_S, NOISE, [n]) for n in range(3)]
    archive = fetching(gwosc, folder := tmp_path / "copies")
    archive.keep_for([day(0), day(1), day(2)])
    stamps = archive.timelines["H1"].stamps()
    assert gwosc.fetched == names[:1]

    local = Archive.open([gwosc.folder], Channels(), None, None)
    on_a_worker = pickle.loads(pickle.dumps(archive))
    for number in (1, 2):
        data = block_of(on_a_worker, "H1", day(number)).data
        np.testing.assert_equal(data, block_of(local, "H1", day(number)).data)
        assert np.isnan(data).sum() == RATE
    archive.keep_for([day(2)])
    assert held(folder) == [names[0], names[2]]
    archive.keep_for([])
    assert held(folder) == names[:1] and gwosc.fetched == names
    assert repr(fetching(gwosc, tmp_path / "elsewhere").timelines["H1"].stamps()) == repr(stamps)


def test_a_file_outside_the_segments_is_not_fetched(gwosc, tmp_path):
    names = [gwosc.add_file("O3a", "H1", GPS + number * DAY_S, NOISE) for number in range(2)]
    lists = segment_lists("segments", (GPS + DAY_S, GPS + 2 * DAY_S), is_veto=False)
    archive = fetching(gwosc, tmp_path / "copies", Channels(lists=lists))
    assert np.isnan(block_of(archive, "H1", day(0)).data).all()
    assert gwosc.fetched == names[1:]


def test_a_download_is_whole_or_absent(gwosc, tmp_path):
    name = gwosc.add_file("O3a", "H1", GPS, NOISE)
    url, path = f"{gwosc.url}/archive/{name}", tmp_path / "copies" / name
    for faults, cause in (([404], "status 404"), (["page"], "not strain"), (3 * ["cut"], "cannot")):
        gwosc.faults[name] = faults
        with pytest.raises(InputError, match=cause):
            downloads.download(url, path)
        assert not path.exists() and not faults

    path.with_name(f".0123abcd.partial.{name}").write_text("what a killed process has left")
    gwosc.faults[name], gwosc.fetched = ["cut", 503], []
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(downloads.download, 4 * [url], 4 * [path]))
    assert path.read_bytes() == (gwosc.folder / name).read_bytes()
    assert len(gwosc.fetched) == 3 and held(path.parent) == [name]


@pytest.mark.slow
def test_a_run_goes_on_after_a_failed_download_and_gives_what_its_files_do(cli, gwosc, tmp_path):
    names = []
    for number, run in ((0, "O3a"), (1, "O3a"), (2, "O3a"), (4, "O3b")):
        strain = np.full(160 * RATE, np.nan)
        strain[: 32 * RATE] = with_signal(32, 20.3, seed=number)
        names.append(gwosc.add_file(run, "H1", GPS + number * DAY_S, strain, [5]))
    write_bank(tmp_path / "bank.hdf", BANK, {})
    out = tmp_path / "out"
    on_disk = []
    gwosc.on_fetch = lambda: on_disk.append(len(list(out.glob("downloads/[!.]*"))))
    gwosc.faults[names[3]] = [404]
    source = "--run", "O3", "--start", "2021-03-17", "--detectors", "H1", "--gwosc", gwosc.url
    options = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--no-report", "--threads", 1
    common = {"bank": BANK.columns(), "psd": DESIGN, "threads": 1, "report": False}
    with pytest.raises(InputError, match=r"1 of 4 chunks failed.*status 404"):
        find_candidates(run="O3", detectors="H1", gwosc=gwosc.url, out=out, **common)
    assert gwosc.fetched == names and max(on_disk) <= 2

    gwosc.fetched = []
    cli("replay", *source, *options, "--out", out)
    assert gwosc.fetched == names[3:] and held(out / "downloads") == names[:1]
    events = sorted(read_events(out), key=lambda event: event["gps_time"])
    assert events == find_candidates(gwosc.folder, **common)
    assert sum(event["network_snr"] > 14 for event in events) == 4

    gwosc.fetched = []
    signals = {"tc": [GPS + 2 * DAY_S + 12], "mass1": 30, "mass2": 20, "distance": 300}
    study = inject(out, tmp_path / "study", injections=signals | {"ra": 1, "dec": 1}, threads=1)
    assert study.injections()["network_snr"][0] > 10 and names[2] in gwosc.fetched
    assert len(held(tmp_path / "study" / "downloads")) <= 1

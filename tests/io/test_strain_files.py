"""Strain, caches and segment lists as people really have them."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import h5py
import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, read_events, read_summary, write_strain
from lab import free_port
from oracle import DESIGN, RATE
from stream_rp.io.banks import write_bank
from stream_rp_services.cli.options import gps_time

BANK = bank_around(30, 20)


@pytest.fixture(scope="module")
def strain():
    return oracle.noise(48, seed=1) + oracle.signal(oracle.template(BANK, 0, 48), 40.3, snr=18)


@pytest.fixture
def search(cli, tmp_path):
    write_bank(tmp_path / "bank.hdf", BANK, {})

    def run(*args, status=0):
        options = "--bank", tmp_path / "bank.hdf", "--no-report", "--out", tmp_path / "out"
        printed = cli("replay", "--psd", DESIGN, *options, *args, status=status)
        return (
            printed
            if status
            else np.array(read_summary(tmp_path / "out")["detectors"]["H1"]["gaps"]).reshape(-1, 2)
            - GPS
        )

    return run


def write_gwosc(path, strain, quality=(), injections=()):
    with h5py.File(path, "w") as file:
        file["meta/Detector"] = "H1"
        file.create_dataset("strain/Strain", data=strain).attrs.update(
            Xstart=GPS, Xspacing=1 / RATE
        )
        for group, kind, names, cleared in (
            ("simple", "DQ", ["DATA", "CBC_CAT1", "CBC_CAT2"], quality),
            ("injections", "Inj", ["NO_CBC_HW_INJ", "NO_CW_HW_INJ"], injections),
        ):
            mask = np.full(len(strain) // RATE, 7, np.uint32)
            for second, bit in cleared:
                mask[second] ^= 1 << bit
            file[f"quality/{group}/{kind}mask"] = mask
            file[f"quality/{group}/{kind}Shortnames"] = np.array(names, "S")
    return path


def test_gwosc_masks_become_gaps(search, strain, tmp_path):
    path = write_gwosc(tmp_path / "h.hdf5", strain, [(10, 1), (20, 2)], [(15, 0), (25, 1)])
    np.testing.assert_allclose(search(path), [[10, 11], [15, 16]], atol=1e-3)
    np.testing.assert_allclose(search(path, "--quality", "cbc_cat2"), [[20, 21]], atol=1e-3)
    assert "H1:CBC_CAT1, H1:CBC_CAT2" in search(path, "--quality", "CAT9", status=2)


def test_segments_vetoes_and_utc_limit_the_search(search, strain, tmp_path):
    path = write_strain(tmp_path / "h.h5", strain)
    (tmp_path / "science.txt").write_text(f"# seg start stop duration\n0 {GPS + 4} {GPS + 46} 42\n")
    (tmp_path / "vetoes.csv").write_text(f"Start;End\r\n{GPS + 20},5;{GPS + 22}\r\n", "utf-16")
    lists = "--segments", tmp_path / "science.txt", "--vetoes", f"H1={tmp_path / 'vetoes.csv'}"
    gaps = search(
        path, *lists, "--start", "2021-03-17T07:06:23", "--vetoes", f"L1={tmp_path / 'science.txt'}"
    )
    np.testing.assert_allclose(gaps, [[1, 4], [20.5, 22], [46, 48]], atol=1e-3)
    assert gps_time("2015-09-14 11:50:45.426+02:00") == gps_time("1126259462.426")


def test_caches_patterns_and_folders_name_the_same_files(search, strain, tmp_path):
    (folder := tmp_path / "my data").mkdir()
    for first in (0, 24):
        write_strain(
            folder / f"H-X-{GPS + first}-24.h5", strain[first * RATE :][: 24 * RATE], GPS + first
        )
    url = (folder / f"H-X-{GPS + 24}-24.h5").as_uri().replace("file://", "file://localhost")
    cache = f"H X {GPS + 24} 24 {url}\r\n\r\nH X {GPS} 24 my data/H-X-{GPS}-24.h5\r\n"
    (tmp_path / "frames.lcf").write_text(cache, "utf-8-sig")
    for given_as in (folder, folder / "H-*.h5", tmp_path / "frames.lcf"):
        assert len(search(given_as)) == 0
        assert read_summary(tmp_path / "out")["gps_span"] == [GPS, GPS + 48]
    assert "no file matches" in search(folder / "L-*.h5", status=2)


def test_an_event_is_fetched_once_and_a_dead_server_is_named(search, strain, tmp_path):
    content, asked = write_gwosc(tmp_path / "h.hdf5", strain).read_bytes(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(path := self.path.partition("?")[0])
            files = [{"download_url": f"{url}/files/H-H1_GWOSC-{GPS}-48.hdf5"}]
            body = {
                "/api/v2/event-versions/GW1": json.dumps(
                    {"gps": GPS + 40.3, "detectors": ["H1"]}
                ).encode(),
                "/api/v2/event-versions/GW1/strain-files": json.dumps(
                    {"num_pages": 1, "next": None, "results": files}
                ).encode(),
                f"/files/H-H1_GWOSC-{GPS}-48.hdf5": content,
            }.get(path, b"")
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for _ in range(2):
            search("--event", "GW1", "--gwosc", url)
        assert "knows no such event" in search("--event", "GW2", "--gwosc", url, status=2)
        server.shutdown()
    assert sum(path.startswith("/files") for path in asked) == 1
    assert read_events(tmp_path / "out")[-1]["gps_time"] == pytest.approx(GPS + 40.3, abs=0.01)
    assert "offline" in search(
        "--event", "GW1", "--gwosc", f"http://127.0.0.1:{free_port()}", status=2
    )

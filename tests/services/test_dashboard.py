"""The dashboard and the report in a real browser, and the metrics in a real Prometheus."""

import http.client
import json
import os
import re
import signal
import subprocess
from urllib.parse import urlencode

import h5py
import numpy as np
import pytest
from playwright.sync_api import expect

import oracle
from browser import chromium, new_page
from helpers import GPS, bank_around, read_events, write_strain
from lab import ROOT, free_port, get, tool, until
from stream_rp.core.gps import utc_text
from stream_rp.io.banks import write_bank
from stream_rp.report.board import Board
from stream_rp_services.bus import messages, wire

MARKUP = "<img src=x onerror=alert(1)><script>alert(2)<\\script>"


@pytest.fixture
def page():
    with chromium() as browser:
        yield new_page(browser)


def look_at_candidate(page, detectors):
    page.locator("#candidates tbody a").first.click()
    expect(page.locator("#detail .heatmaplayer image")).to_have_count(detectors)
    expect(page.locator("#detail .scatterlayer .trace")).to_have_count(3 * detectors)
    expect(page.locator("#detail a")).to_contain_text(["coinc.xml.gz", "skymap.fits", "skymap.png"])
    expect(page.locator("#detail .beside img")).to_have_js_property("naturalWidth", 880)
    expect(page.locator("#detail .source")).to_contain_text(
        re.compile(r"BBH (at least )?\d+%.* chirp mass is \d")
    )
    ranking = float(page.locator("#detail h3").inner_text().split()[-1])
    terms = page.locator("#detail .why b").all_inner_texts()
    terms = [float(term.replace("\N{MINUS SIGN}", "-")) for term in terms]
    assert len(terms) == 4 and sum(terms) == pytest.approx(ranking, abs=0.25)
    expect(page.locator("#detail .rate")).to_contain_text(re.compile("[Aa] model of .* estimates"))


def raw_status(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("GET", path)
    return connection.getresponse().status


def test_the_live_demo_in_a_browser_and_in_prometheus(lab, page, tmp_path):
    port, scraper = free_port(), free_port()
    demo = lab.service("demo", "--live", "--speed", 6, "--broker-port", port, "--out", tmp_path)
    scrape = {"job_name": "demo", "static_configs": [{"targets": [f"127.0.0.1:{demo.port}"]}]}
    settings = {"global": {"scrape_interval": "2s"}, "scrape_configs": [scrape]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(settings))
    lab.start(
        tool("prometheus"),
        f"--config.file={tmp_path / 'prometheus.yml'}",
        f"--storage.tsdb.path={tmp_path / 'tsdb'}",
        f"--web.listen-address=127.0.0.1:{scraper}",
    )
    until(lambda: get(demo.url)[0] == 200)
    assert f"Dashboard: {demo.url}" in demo.log
    page.goto(demo.url)
    rows = page.locator("#candidates tbody tr")
    expect(page.locator("#detectors li")).to_have_count(2)
    expect(rows.nth(rows.count())).to_be_visible()
    look_at_candidate(page, detectors=2)
    link = page.get_by_role("link", name="coinc.xml.gz").get_attribute("href")
    address, title = page.url, page.locator("#detail-title").inner_text()
    assert address.endswith("#" + title.split()[0])
    page.reload()
    expect(page.locator("#detail-title")).to_have_text(title)
    page.get_by_role("button", name="Close").click()
    expect(rows.nth(2)).to_be_visible()
    page.get_by_role("button", name="SNR", exact=True).click()
    snrs = [float(text) for text in page.locator("#candidates td:nth-child(3)").all_inner_texts()]
    assert snrs == sorted(snrs, reverse=True)

    (out,) = tmp_path.glob("live-*")
    (tmp_path / "private").write_text("outside the output folder")
    (out / link).with_name("skymap.fits").unlink()
    (out / link).with_name("skymap.fits").symlink_to(tmp_path / "private")
    assert raw_status(demo.port, f"/{link}") == 200
    escapes = (
        "/static/..%2f..%2fpage.py",
        "/candidates/../../private",
        "/candidates/..%2f../private",
    )
    for path in (
        *escapes,
        f"/{link}".replace("coinc.xml.gz", "skymap.fits"),
        "/candidates/../events.jsonl",
    ):
        assert raw_status(demo.port, path) == 404

    listener = lab.listen(port)
    until(listener.subscribed.is_set)
    status = messages.WorkerStatus(name="other", healthy=True, note=MARKUP, loaded=(), since_unix=0)
    odd = {**read_events(out)[0], "id": "odd", "missing": [MARKUP]}
    listener.client.publish("stream-rp/events", json.dumps(odd))
    expect(page.locator("#candidates")).to_contain_text(MARKUP)
    while MARKUP not in page.locator("#services").inner_text():
        listener.client.publish("stream-rp/status-worker/other", wire.encode(status))
        page.wait_for_timeout(300)

    until(lambda: json.loads(get(f"{demo.url}/api/state")[1])["updates"], "the drift is mended")
    metrics = get(f"{demo.url}/metrics")[1]
    assert all(line.startswith(("#", "stream_rp_")) for line in metrics.splitlines())
    subprocess.run([tool("promtool"), "check", "metrics"], input=metrics, text=True, check=True)
    for panel in json.loads((ROOT / "deploy" / "grafana" / "stream-rp.json").read_text())["panels"]:
        for target in panel["targets"]:
            url = f"http://127.0.0.1:{scraper}/api/v1/query?{urlencode({'query': target['expr']})}"
            until(lambda url=url: json.loads(get(url)[1])["data"]["result"], target["expr"])

    ingest = demo.children()["ingest-L1"]
    os.kill(ingest, signal.SIGSTOP)
    try:
        expect(page.locator('#detectors li.bad[data-name="L1"]')).to_contain_text("stale")
        expect(page.locator("#headline")).to_contain_text("L1: stale")
    finally:
        os.kill(ingest, signal.SIGCONT)
    assert page.trouble == []

    # The page finds its way back to a restarted dashboard, which has kept its history.
    before = json.loads(get(f"{demo.url}/api/state")[1])
    assert demo.stop(signal.SIGINT) == 0
    expect(page.locator("#headline")).to_contain_text("No answer")
    command = demo.popen.args[:3], ("dashboard", "--out", out, "--http", f"127.0.0.1:{demo.port}")
    alone = lab.start(*command[0], *command[1], "--broker", f"mqtt://127.0.0.1:{port}")
    expect(page.locator("#headline")).to_contain_text("No connection to the broker")
    after = json.loads(get(f"{demo.url}/api/state")[1])
    assert after["updates"][0] == before["updates"][0]
    assert after["trends"]["range"]["H1"]["y"][0] == before["trends"]["range"]["H1"]["y"][0]
    assert {c["id"] for c in before["candidates"]} <= {c["id"] for c in after["candidates"]}

    # Started again, the demo searches on, and the old addresses hold.
    alone.stop()
    found = len(read_events(out))
    lab.start(*demo.popen.args)
    until(lambda: get(demo.url)[0] == 200)
    page.goto("about:blank")
    page.goto(address)
    expect(page.locator("#detail-title")).to_have_text(title)
    expect(page.locator("#notices")).to_contain_text("simulated")
    until(lambda: len(read_events(out)) > found, "the search goes on")


def test_the_report_needs_no_other_file_and_shows_names_as_text(cli, page, tmp_path):
    bank, out = bank_around(30, 20), tmp_path / "out"
    write_bank(tmp_path / "bank.hdf", bank, {})
    strain = oracle.noise(48, 1) + oracle.signal(oracle.template(bank, 0, 48), 30.2, snr=18)
    path = write_strain(tmp_path / f"{MARKUP}.h5", strain, channel="H1:<!--<script>")
    cli("replay", path, "--bank", tmp_path / "bank.hdf", "--out", out)
    page.goto((out / "report.html").rename(tmp_path / "alone.html").as_uri())
    expect(page.locator("#detectors")).to_contain_text(f"{MARKUP}.h5, H1:<!--<script>")
    expect(page.locator("#candidates tbody tr").first).to_contain_text(utc_text(GPS + 30.2)[:-4])
    expect(page.locator("#plots .panel:visible").first).to_be_visible()
    expect(page.locator(".empty:visible")).to_have_count(0)
    expect(page.locator("#best .why")).to_contain_text("None was on")
    look_at_candidate(page, detectors=1)
    assert page.trouble == []
    cli("replay", path, "--bank", tmp_path / "bank.hdf", "--out", out, "--no-report")
    assert not (out / "report.html").exists()


def test_the_report_leads_with_the_best_and_has_an_address_for_each(cli, page, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(30, 20), {})
    with h5py.File(tmp_path / "injections.hdf", "w") as file:
        file.update(tc=GPS + np.array([30.3, 50.6, 70.2]), distance=[2500.0, 1200.0, 90000.0])
        file.attrs.update(mass1=30, mass2=20, ra=1.0, dec=0.5, approximant="IMRPhenomD")
    out = tmp_path / "out"
    cli("simulate", "--start", GPS, "--duration", 96, "--out", tmp_path / "frames")
    own = "--bank", tmp_path / "bank.hdf", "--injections", tmp_path / "injections.hdf"
    printed = cli("replay", tmp_path / "frames", *own, "--out", out)
    events = sorted(read_events(out), key=lambda event: event["far_estimate_hz"])
    assert [round(event["gps_time"] - GPS) for event in events[:2]] == [51, 30]
    listed = re.findall(r"^(\d{10}\.\d{3}) ", printed, re.M)
    assert listed == [f"{event['gps_time']:.3f}" for event in events if event["p_astro"] > 0.5]

    url = (out / "report.html").as_uri()
    page.goto(url)
    expect(page.locator("#best-title")).to_contain_text(utc_text(events[0]["gps_time"]))
    expect(page.locator("#best img")).to_be_in_viewport()
    expect(page.locator("#best-title")).to_contain_text("injection 1")
    expect(page.locator("#verdict")).to_contain_text("row 1 of the injection set: 30.0 + 20.0")
    expect(page.locator("#candidates mark")).to_have_text(["injection 1", "injection 0"])
    expect(page.locator("#best .why")).to_contain_text("They confirm it")
    plots = page.locator("#findings .plot").evaluate_all("plots => plots.map(plot => plot.data)")
    *_, noise, counted = plots[0]
    assert noise["x"][0] * noise["y"][0] == pytest.approx(95 - 3 * 2, abs=0.5)
    assert max(counted["x"]) < 1e5 and counted["y"] == list(range(1, len(counted["x"]) + 1))
    assert [trace["y"] for trace in plots[1]] == [[2500, 1200], [90000]]
    expect(page.locator("#detail")).to_be_hidden()

    page.goto(f"{url}#{events[1]['id']}")
    expect(page.locator("#detail-title")).to_contain_text(events[1]["id"])
    page.go_back()
    expect(page.locator("#detail")).to_be_hidden()
    page.goto(f"{url}#<b>lost")
    expect(page.locator("#detail")).to_contain_text("no such candidate")
    page.keyboard.press("Escape")
    expect(page).to_have_url(url)
    page.set_viewport_size({"width": 390, "height": 844})
    page.reload()
    assert page.evaluate("document.documentElement.scrollWidth") == 390

    def why(**terms):
        return " ".join(
            row[2] for row in page.evaluate("reasons", events[0] | {"ranking_terms": terms})
        )

    assert "A glitch fits as well" in why(snr=80, prior=-12, glitch=-70)
    assert "should have seen" in why(network=-5) and "weak support" in why(network=2)
    assert "Nothing stands out" in page.evaluate("verdict({far_hz: 0.01}, 100)")
    assert page.trouble == []


def test_utc_counts_the_leap_seconds():
    assert utc_text(1126259462.426) == "2015-09-14 09:50:45.426"
    assert utc_text(1187008882.5) == "2017-08-17 12:41:04.500"


def test_a_long_trend_keeps_its_peaks_in_few_points():
    board = Board()
    for second in range(50_000):
        board.add("loudest_snr", "H1", GPS + second, 30 if second == 12_345 else 5)
    trend = board.trends["loudest_snr"]["H1"]
    assert len(trend.times) <= 900 and sorted(trend.values)[-2:] == [5, 30]

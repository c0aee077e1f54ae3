"""What a report says of its candidates, in a real browser."""

import re
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

import oracle
from browser import LAPTOP, PHONE, chromium, is_in_view, new_page
from helpers import GPS, bank_around, read_events, record, write_strain
from stream_rp.bank.table import Bank
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.io.banks import write_bank
from stream_rp.report.bank import bank_text
from stream_rp.report.board import Board
from stream_rp.report.foreground import Foreground
from stream_rp.report.page import asset
from stream_rp.report.recorder import Report
from stream_rp.results.livetime import Livetime
from stream_rp.settings import SearchSettings
from stream_rp.significance.record import Peak, by_significance

STORED = Path(__file__).parents[1] / "stored" / "0.2" / "run" / "candidates" / "rp1300000070_29"
SEED = 2
"""Its noise has a rarest candidate that does not rank highest."""


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    opened = new_page(browser)
    yield opened
    opened.context.close()


def candidate(number, p_astro=0.99, snrs=(9.0, 12.0, 4.0), network=20.0, **fields):
    """Return a candidate of H1, L1 and V1, which is the rarer the lower its number."""
    gps_time = GPS + 10.3 * number
    peaks = zip(("H1", "L1", "V1"), snrs, strict=False)
    usual = {
        "id": f"rp{number}",
        "gps_time": gps_time,
        "far_estimate_hz": 1e-9 * (1 + number),
        "p_astro": p_astro,
        "classification": {"BBH": p_astro, "Terrestrial": 1 - p_astro},
        "detectors": {name: Peak(gps_time, snr, 0, 1) for name, snr in peaks},
        "ranking_terms": {"snr": max(snrs) ** 2 / 2, "prior": -9, "glitch": -3, "network": network},
    }
    return record(**usual | fields)


def report_of(out, records, *, board=None, foreground=None, injections=None, **facts):
    board, foreground = board or Board(), foreground or Foreground()
    whole = Segment(GPS * RATE_HZ, (GPS + 300) * RATE_HZ)
    foreground.add_time([whole])
    board.add_most_significant(records, {one.id for one in records})
    summary = {
        "settings": asdict(SearchSettings()),
        "gps_span": whole.in_seconds(),
        "templates": 24,
        "detectors": {name: Livetime().summary(whole) for name in ("H1", "L1", "V1")},
        **facts,
    }
    sources = dict.fromkeys(summary["detectors"], "a file")
    best = min(records, key=by_significance).id
    report = Report(best, board, foreground, summary, {}, sources, injections, records)
    report.write(out, "Bank: some.")
    return (out / "report.html").as_uri()


def window_of(page, url, candidate_id):
    page.goto(f"{url}#{candidate_id}")
    expect(page.locator("#detail-title")).to_contain_text(f"{candidate_id} at")
    return page.locator("#detail").inner_text()


def test_an_injection_is_marked_wherever_it_stands(page, tmp_path):
    early = candidate(2, injection=7, early_warning_seconds=12.0, early_warning_hz=30.0)
    hardware = candidate(3, hardware_injection=True)
    url = report_of(tmp_path, [candidate(0, injection=0), candidate(1), early, hardware])
    page.goto(url)
    head = page.locator("#best").inner_text()
    assert "injection 0" in head and "no detection" in head and "almost never" not in head
    assert page.locator("#verdict a").get_attribute("href") == "#rp1"
    marks = page.locator("#candidates mark").all_inner_texts()
    assert marks == ["injection 0", "injection 7", "HW injection"]
    assert "hardware injection at this time" in window_of(page, url, "rp3")
    assert "row 7 of the injection set" in window_of(page, url, "rp2")
    assert "injection" not in window_of(page, url, "rp1")
    assert page.trouble == []


def test_the_words_agree_with_the_verdict(page, tmp_path):
    withheld = "The signal lies <b>beyond</b> the bank."
    no_intervals = {"chirp_mass_interval": None, "distance_interval_mpc": None}
    records = [
        candidate(0, p_astro=0.2),
        candidate(1, p_astro=0.001, network=5),
        candidate(2, snrs=(14.0, 6.0)),
        candidate(3, p_astro=0.29, p_astro_is_lower_limit=True),
        candidate(4, intervals_withheld=withheld, **no_intervals),
        candidate(5, snrs=(12.0,), missing=["L1"]),
    ]
    url = report_of(tmp_path, records)
    noise = window_of(page, url, "rp1")
    assert "noise 100%" in noise and "confirm" not in noise and "fits far better" not in noise
    assert "trigger in L1, at SNR 12.0" in noise and "seen in H1 and V1" in noise
    assert "likelier noise" in page.locator("#verdict").inner_text()
    signal = window_of(page, url, "rp2")
    assert "They confirm it" in signal and "trigger in H1, at SNR 14.0" in signal
    assert "BBH at least 29%, noise at most 71%" in window_of(page, url, "rp3")
    assert "BBH at least 29%" in page.locator("#candidates tbody tr").nth(3).inner_text()
    assert f"BBH 99%, noise 1%. {withheld}" in window_of(page, url, "rp4")
    late = window_of(page, url, "rp5")
    assert "did not come in time" in late and "None was on" not in late
    assert page.trouble == []


def test_a_report_that_is_copied_alone_says_where_a_sky_map_is(page, tmp_path):
    shutil.copytree(STORED, tmp_path / "out" / "candidates" / "rp1")
    window_of(page, report_of(tmp_path / "out", [candidate(0), candidate(1)]), "rp1")
    expect(page.locator("#detail img")).not_to_have_js_property("naturalWidth", 0)
    alone = Path(shutil.copy(tmp_path / "out" / "report.html", tmp_path))
    window_of(page, alone.as_uri(), "rp1")
    expect(page.locator("#detail")).to_contain_text("candidates/rp1/skymap.png in the output")
    assert page.locator("#detail img").count() == 0


@pytest.mark.parametrize("screen", [PHONE, {"width": 768, "height": 1024}, LAPTOP])
def test_what_matters_is_in_view(page, tmp_path, screen):
    remarked = candidate(0, flagged=["H1"], missing=["L1 shard 1"], injection=123)
    url = report_of(tmp_path, [remarked, *map(candidate, range(1, 28))])
    page.set_viewport_size(screen)
    page.goto(url)
    assert "28" in page.locator("#count").inner_text()
    page.locator(".scroll:has(#candidates)").evaluate("node => node.scrollIntoView()")
    rows = page.locator("#candidates tbody tr")
    for text in ("BBH 99%", "25.1", "1 / 31.7 yr", "injection 123", "flagged in H1"):
        assert is_in_view(rows.first.get_by_text(text)), text
    assert is_in_view(rows.nth(10))
    assert page.evaluate("document.documentElement.scrollWidth") == screen["width"]
    window_of(page, url, "rp3")
    page.locator("#detail-body").evaluate("node => node.style.minHeight = '3000px'")
    page.locator("#detail").evaluate("node => node.scrollTo(0, 2000)")
    assert is_in_view(page.get_by_role("button", name="Close"))


def test_the_first_click_on_a_column_puts_the_best_first(page, tmp_path):
    unrated = candidate(3, far_hz=None, far_estimate_hz=None, network_snr=30.0)
    page.goto(report_of(tmp_path, [candidate(1), unrated, candidate(0), candidate(2)]))
    links = page.locator("#candidates tbody a")
    orders = []
    for column in ("SNR", "False alarms", "False alarms"):
        page.locator("#candidates").get_by_role("button", name=re.compile(f"^{column}")).click()
        orders.append("".join(link.get_attribute("href")[-1] for link in links.all()))
    assert orders[0][0] == "3" and orders[1:] == ["0123", "3210"]


def test_of_very_many_the_report_keeps_the_most_significant():
    board = Board()
    for number in range(1003):
        board.add_candidate(candidate(number, ranking_statistic=float(number)))
    assert set(board.candidates) == {f"rp{number}" for number in range(1000)}


def final(number, p_astro_final, far_final_hz, **fields):
    """Return a candidate that seemed to be noise, until the search had ended."""
    ending = {"p_astro_final": p_astro_final, "far_final_hz": far_final_hz}
    return candidate(number, p_astro=0.1, p_astro_is_lower_limit=True, **ending | fields)


def cells(page, table):
    return page.locator(f"{table} tbody tr").evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    )


def plotted(page, title):
    """Return the traces of a panel's plot, by name."""
    plot = page.locator(".panel", has=page.get_by_role("heading", name=title)).locator(".plot")
    return {own["name"]: own for own in plot.evaluate("node => node.data")}


def test_the_catalogue_has_the_final_values(page, tmp_path):
    records = [final(0, 0.81, 1 / 86400), final(1, 0.999, 1e-10), final(2, 0.3, 1 / 3600)]
    foreground = Foreground()
    for number, one in enumerate(records):
        foreground.add_candidate(number, one.far_final_hz, is_confident=number == 1)
    rate = {"factor": [0.5, 1.234, 2], "merger_rate_gpc3_yr": [75, 184, 298], "signals": [1, 2, 4]}
    day = {"date": "2021-03-17", "seconds": {"H1": 40, "H1,L1": 200, "H1,L1,V1": 60}}
    days = [day | {"range_mpc": {"H1": 110, "L1": 135}}]
    page.goto(report_of(tmp_path, records, foreground=foreground, rate=rate, days=days))

    assert [row[:3] for row in cells(page, "#events")] == [
        ["RP210317_070632", "> 0.99", "1 / 317 yr"],
        ["RP210317_070622", "0.81", "1 / 1 d"],
    ]
    assert is_in_view(page.get_by_text("1.23 (0.5 to 2) times the population's"))
    assert sorted(row[3] for row in cells(page, "#candidates")) == [
        *("BBH 100%", "BBH 81%", "noise 70%")
    ]
    curves = plotted(page, "inverse false-alarm rate")
    assert curves["all candidates"]["y"] == [1, 2, 3]
    assert curves["without 1 confident signal"]["x"] == [86400, 3600]
    assert cells(page, "#days") == [
        ["2021-03-17", "300 s", "260 s", "60 s", "260 s", "110", "135", "–"]  # noqa: RUF001
    ]
    page.get_by_role("link", name="RP210317_070622").click()
    expect(page.locator("#detail")).to_contain_text("p_astro_final is 0.81")
    assert page.trouble == []


@pytest.mark.slow
def test_a_year_makes_a_small_page(page, tmp_path):
    dates = np.datetime_as_string(np.datetime64("2021-03-17") + np.arange(365)).tolist()
    seconds = {"H1": 7200, "L1": 3600, "H1,L1": 54000}
    days = [{"date": date, "seconds": seconds, "range_mpc": {"H1": 110}} for date in dates]
    records = [final(number, 0.2, 1e-6 * number) for number in range(1, 5000)]
    records.append(final(5000, 0.6, 1.0))
    row = {"gps_time": GPS, "mass1": 30, "mass2": 20, "distance": 900, "far_estimate_hz": 1e-7}
    rows = [row | {"row": number, "id": "rp1"} for number in range(60_000)]
    volume = {"found": 9, "volume_time_gpc3_yr": 1.234, "volume_time_error_gpc3_yr": 0.05}
    cut = volume | {"by_mass": [volume | {"chirp_mass": [20, 40], "injections": 60_000}]}
    injections = {"found": rows[:20_000], "missed": rows[20_000:], "mass_frame": "source"}
    injections |= {"likely_signals": cut, "sensitivity": [cut | {"far_hz": 1 / 86400}]}
    page.goto(report_of(tmp_path, records, injections=injections, days=days, replays=["a", "b"]))

    size = (tmp_path / "report.html").stat().st_size - asset("plotly.js").stat().st_size
    assert size < 2.5e6
    assert page.locator("#headline").inner_text().startswith("Catalogue of 2 replays")
    assert len(cells(page, "#candidates")) == 1000 and len(cells(page, "#events")) == 1
    livetimes = plotted(page, "Livetime by day")
    assert [livetimes[name]["y"] for name in ("H1", "L1", "coincident")] == [
        [hours] * 365 for hours in (17, 16, 15)
    ]
    assert plotted(page, "Found and missed").keys() == {"20000 found", "40000 missed"}
    assert cells(page, "#volume-time") == [["20 to 40", "60000", "1.23 ± 0.05", "1.23 ± 0.05"]]
    assert page.trouble == []


def test_stretches_that_are_years_apart_fill_the_plots(page, tmp_path):
    board = Board()
    for start in (1126259446, 1187008866, 1420878125):
        for step in range(0, 128, 16):
            board.add("range", "H1", start + step, 100 + step)
    page.goto(report_of(tmp_path, [candidate(0)], board=board))
    places = np.unique(plotted(page, "Range for neutron stars")["H1"]["x"])
    assert len(places) == 24 and np.diff(places).max() < 0.1 * np.ptp(places)
    ticks = page.locator("#plots .xtick:visible").all_text_contents()
    assert ticks == ["2015-09-14", "2017-08-17", "2025-01-14"]


def test_a_replay_of_noise_has_one_order_and_names_its_bank_and_files(cli, page, tmp_path):
    write_bank(tmp_path / "light.hdf", bank_around(12, 9, width=0.2), {})
    parts = np.split(oracle.noise(72, SEED), 3)
    files = [
        write_strain(tmp_path / f"part{number}.h5", part, start=GPS + 24 * number)
        for number, part in enumerate(parts)
    ]
    out = tmp_path / "out"
    printed = cli("replay", *files, "--bank", tmp_path / "light.hdf", "--out", out)
    page.goto((out / "report.html").as_uri())
    head = page.locator("#best-title a").get_attribute("href")
    assert head == page.locator("#candidates tbody a").first.get_attribute("href")
    events = {f"#{event['id']}": event for event in read_events(out)}
    assert f"{events[head]['gps_time']:.3f}" == re.findall(r"^(\d{10}\.\d{3}) ", printed, re.M)[0]
    assert events[head] == min(events.values(), key=lambda event: event["far_final_hz"])
    expect(page.locator("#best img")).to_have_js_property("naturalWidth", 880)
    assert "Nothing stands out, among the masses" in page.locator("#verdict").inner_text()
    bank = page.locator("#notices")
    assert re.search(r"light\.hdf, with 24 templates.* 7\.\d+ to 14\.\d solar", bank.inner_text())
    assert is_in_view(bank)
    assert "part0.h5, part1.h5, part2.h5" in page.locator("#detectors").inner_text()


def test_a_hole_in_the_bank_is_not_said_to_be_covered():
    masses = np.array([1.4, 1.5, 20, 25, 30])
    text = bank_text(Bank.from_columns({"mass1": masses, "mass2": masses}), "mine")
    assert "chirp masses of 1.22 to 1.31 and 17.4 to 26.1," in text and "spins of 0." in text

"""The catalogue's table, as astropy, gwpy and a reader of plain CSV get it."""

import csv

import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM, z_at_value
from astropy.table import Table
from gwpy.table import EventTable

from helpers import record
from stream_rp.io.atomic import atomic_path
from stream_rp.results.event_table import event_table, write_event_table

GW150914 = 1126259462.426
PER_YEAR = (1 / units.yr).to_value("Hz")


def final(gps_time=GW150914, p_astro_final=0.8, far_per_year=50, **fields):
    ending = {"p_astro_final": p_astro_final, "far_final_hz": far_per_year * PER_YEAR}
    return record(id=f"rp{gps_time:.0f}", gps_time=gps_time, **ending | fields)


def test_the_files_have_gwosc_s_columns_and_units(tmp_path):
    measured = final(
        p_astro=0.1,
        classification={"BNS": 0, "NSBH": 0.025, "BBH": 0.075, "Terrestrial": 0.9},
        chirp_mass_interval=[28, 31, 33],
        distance_interval_mpc=[270, 440, 590],
    )
    withheld = final(GW150914 + 60, chirp_mass_interval=None, distance_interval_mpc=None)
    write_event_table([withheld, measured], tmp_path, atomic_path)

    table = Table.read(tmp_path / "catalog.ecsv")
    first, second = table
    assert first["name"] == first["commonName"] == "RP150914_095045"
    assert first["GPS"] == GW150914
    assert table["far"].quantity[0].to_value("Hz") == pytest.approx(measured.far_final_hz)
    assert first["far"] == pytest.approx(50)
    assert first["p_astro"] == first["p_astro_final"] == 0.8
    assert (first["p_BBH"], first["p_NSBH"]) == pytest.approx((0.6, 0.2))
    distances = [first[f"luminosity_distance{end}"] for end in ("", "_lower", "_upper")]
    assert distances == [440, -170, 150]
    assert (table["chirp_mass_lower"].unit, table["luminosity_distance"].unit) == ("M_sun", "Mpc")
    z = z_at_value(FlatLambdaCDM(67.9, 0.3065).luminosity_distance, [440, 270] * units.Mpc).value
    assert (first["redshift"], first["redshift_lower"]) == pytest.approx((z[0], z[1] - z[0]), 1e-3)
    assert first["chirp_mass_source"] == pytest.approx(31 / (1 + z[0]), 1e-3)
    assert table["chirp_mass"].mask.tolist() == [False, True] and second["p_astro"] == 0.8

    events = EventTable.read(tmp_path / "catalog.ecsv")
    assert events.event_rate(100).value.tolist() == [0.02]
    with (tmp_path / "catalog.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == table.colnames
    assert (float(rows[0]["GPS"]), rows[1]["chirp_mass"]) == (GW150914, "")


def test_an_event_is_likely_or_rare_and_is_no_early_warning():
    records = [
        final(GW150914, 0.51, 1000),
        final(GW150914 + 10, 0.49, 2.1, p_astro=0.99, far_estimate_hz=1e-12),
        final(GW150914 + 20, 0.1, 1.9),
        final(GW150914 + 30, 1.0, 1e-3, early_warning_hz=30.0),
        record(id="live", gps_time=GW150914 + 40, p_astro=0.6),
    ]
    table = event_table(records)
    assert table["id"].tolist() == [records[number].id for number in (0, 2, 4)]
    assert table["p_astro"].tolist() == [0.51, 0.1, 0.6]
    assert table["p_astro_final"].tolist() == [0.51, 0.1, None]


def test_names_are_unique_and_tell_injections_apart():
    second = 1126259462
    records = [final(second + 0.1), final(second + 0.9999), final(second + 5, injection=0)]
    table = event_table([*records, final(second + 9, hardware_injection=True)])
    assert table["name"].tolist() == [
        *("RP150914_095045", "RP150914_095045_2", "INJ150914_095050", "INJ150914_095054")
    ]
    assert table["injection"].tolist() == [None, None, 0, None]


def test_a_catalogue_without_events_keeps_its_columns(tmp_path):
    write_event_table([final(p_astro_final=0.1)], tmp_path, atomic_path)
    table = Table.read(tmp_path / "catalog.ecsv")
    assert len(table) == 0 and table.colnames == event_table([final()]).colnames
    assert table["far"].unit == 1 / units.yr

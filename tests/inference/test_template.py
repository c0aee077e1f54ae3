"""The template that a candidate hands on is at its posterior's peak, with its own series."""

import numpy as np
import pytest
from igwn_ligolw import lsctables

from helpers import open_coinc, read_events, record
from stream_rp.bank.table import chirp_mass
from stream_rp.io.banks import built_in_bank, write_bank
from stream_rp.significance.record import BankTemplate, Peak


@pytest.fixture
def real(cli, data, tmp_path):
    """Search a real stretch for heavier black holes. Return the event at a time, and the bank."""

    def run(start, time, before_s=40):
        bank = built_in_bank("bbh")
        bank = bank.take(chirp_mass(bank.mass1, bank.mass2) > 13.5)
        write_bank(tmp_path / "bank.hdf", bank, {})
        files = (data / "real" / "strain").glob(f"*-{start}-*")
        times = "--start", max(start, int(time) - before_s), "--end", int(time) + 4
        options = "--bank", tmp_path / "bank.hdf", "--no-report", "--far-threshold", 1
        cli("replay", *files, *times, *options, "--posteriors", "--out", tmp_path)
        return min(read_events(tmp_path), key=lambda own: abs(own["gps_time"] - time)), bank

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "time", "published"),
    [
        (1177134773, 1177134832.18, (40, 55)),  # GW170425
        (1175295930, 1175295989.23, (45.39, 65.2)),  # GW170403, with the interval of 4-OGC
        (1252699625, 1252699636.90, (36.25, 65.74)),  # GW190916, likewise
    ],
)
def test_a_faint_event_hands_on_a_template_near_its_interval(
    real, tmp_path, start, time, published
):
    event, bank = real(start, time)
    template = event["template"]
    low, _, high = event["chirp_mass_interval"]
    assert event["gps_time"] == pytest.approx(time, abs=0.05)
    # It is chosen before the posterior is sampled, and with the population's prior.
    for least, most in (low, high), published:
        assert 0.94 * least < template["chirp_mass"] < most
    assert template["mass1"] == bank.mass1[template["id"]]

    singles, document = open_coinc(tmp_path, event)
    for row in lsctables.SnglInspiralTable.get_table(document):
        assert (row.mchirp, row.Gamma0) == pytest.approx((template["chirp_mass"], template["id"]))
    for name, single in singles.items():
        seen, series = event["detectors"][name], single.snr_series
        assert (single.snr, single.time) == pytest.approx((seen["snr"], seen["gps_time"]), abs=1e-5)
        times_s = float(series.epoch - seen["gps_time"]) + series.deltaT * np.arange(513)
        at_peak = np.interp(0, times_s, series.data.data)
        assert at_peak == pytest.approx(seen["snr"] * np.exp(1j * seen["phase"]), abs=0.1)
    # A source lies at its effective distance or nearer, and seldom at under a quarter of it.
    rows = lsctables.SnglInspiralTable.get_table(document)
    effective_mpc = max(rows, key=lambda row: row.snr).eff_distance
    assert effective_mpc / 4 < event["distance_interval_mpc"][1] < effective_mpc


@pytest.mark.slow
def test_gw200322_has_an_interval_as_wide_as_its_snr_of_7_leaves_it(real):
    """A sum over 30,000 binaries from the prior gives a chirp mass of 16.1 to 21.5."""
    event, _ = real(1268903480, 1268903511.30)
    low, _, high = event["chirp_mass_interval"]
    assert low < 16.6 and high > 19.5


def test_the_daemons_last_version_takes_its_template_from_the_source():
    first = record()
    final = record(
        template=BankTemplate(7, 50.0, 45.0, 0.0, 0.0, 41.3),
        detectors={"L1": Peak(first.gps_time + 0.01, 7.5, 0.3, 1.0)},
        gps_time=first.gps_time + 0.01,
        network_snr=7.5,
        ranking_statistic=first.ranking_statistic - 1,
    )
    merged, expected = first.with_source_of(final).as_dict(), final.as_dict()
    assert merged == {**expected, "ranking_statistic": first.ranking_statistic}

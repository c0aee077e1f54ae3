"""A frame that starts at GPS -64, as in the Open Data Workshop's challenges."""

import gwframe
import pytest
from igwn_ligolw import lsctables, utils

import oracle
from helpers import GPS, bank_around, read_events, read_summary
from oracle import DESIGN, RATE
from stream_rp.io.banks import write_bank


@pytest.mark.parametrize("psd", [("--psd", DESIGN), ()])
def test_strain_around_the_epoch_is_searched_like_any_other(cli, tmp_path, psd):
    bank = bank_around(30, 20)
    write_bank(tmp_path / "bank.hdf", bank, {})
    template = oracle.template(bank, 0, 96)
    signals = sum(oracle.signal(template, time, snr=18) for time in (40.3, 80.6))
    strain = {f"{d}:X": oracle.noise(96, seed) + signals for seed, d in enumerate(("H1", "L1"))}

    def search(stored_start, start):
        out = tmp_path / str(start)
        gwframe.write(tmp_path / "challenge.gwf", strain, stored_start, RATE)
        cli(
            "replay",
            tmp_path / "challenge.gwf",
            "--bank",
            tmp_path / "bank.hdf",
            *psd,
            "--out",
            out,
        )
        loud = [event for event in read_events(out) if event["network_snr"] > 15]
        times = [event["gps_time"] - start for event in loud]
        assert times == pytest.approx([40.3, 80.6], rel=0, abs=0.01)
        return out, loud, read_summary(out)["detectors"]["H1"]

    _, usual_events, usual = search(GPS - 64, GPS - 64)
    out, events, livetime = search(2**32 - 64, -64)
    assert (livetime["analysed_seconds"], livetime["gaps"]) == (usual["analysed_seconds"], [])
    assert read_summary(out)["gps_span"] == [-64, 32]
    for event, usual_event in zip(events, usual_events, strict=True):
        assert event["network_snr"] == pytest.approx(usual_event["network_snr"], rel=1e-4)
        assert event["far_hz"] == pytest.approx(usual_event["far_hz"], rel=0.01, abs=0)
        document = utils.load_filename(str(out / "candidates" / event["id"] / "coinc.xml.gz"))
        (row,) = lsctables.CoincInspiralTable.get_table(document)
        assert float(row.end) == pytest.approx(event["gps_time"], rel=0, abs=1e-6)
    assert "1980-01-05 23:59:36" in (out / "report.html").read_text()

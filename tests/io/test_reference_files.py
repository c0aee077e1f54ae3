"""Files that other tools wrote."""

import numpy as np
import pytest

from stream_rp import InputError
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_psd, load_psds
from stream_rp.io.segments import SegmentList
from stream_rp.io.strain import open_strain


def test_the_reference_banks_are_read_without_a_warning(data, caplog):
    banks = {path.name: load_bank(path) for path in (data / "banks").iterdir()}
    assert sorted(map(len, banks.values())) == [587, 1367, 4878, 6000, 31052, 36550, 40992]
    assert banks["3ogc_bns.hdf"].lambda1.max() > 299
    assert banks["H1L1-WORKFLOW_TEST_BANK-1163174417-604800.xml.gz"].f_lower.min() > 20
    assert not caplog.records


def test_the_reference_psds_are_read(data):
    for path in (*(data / "psd").iterdir(), *(data / "coinc").iterdir()):
        for psd in load_psds(str(path), 20).values():
            assert 30 < psd.range_mpc(20) < 500, path
    with pytest.raises(InputError, match=r"it has PSDs of H1, L1, V1; choose one"):
        load_psd(str(data / "psd" / "gwcelery_psd.xml.gz"), 20)
    assert load_psd(f"{data / 'psd' / 'gwcelery_psd.xml.gz'}:L1", 20).band_hz(20)[1] == 1000


def test_the_reference_segment_lists_are_read(data):
    text, xml = (
        SegmentList.parse(str(p), is_veto=False).segments
        for p in sorted((data / "segments").iterdir())
    )
    assert text[""].tolist() == xml["X1"][:3].tolist() == [[1, 2], [3, 4], [5, 7]]


def test_the_reference_strain_is_read_or_refused_for_a_true_reason(data):
    for path in (*(data / "strain").glob("*/*"), *(data / "frames").iterdir()):
        if "llhoft" in path.name:
            with pytest.raises(InputError, match="holds no strain"):
                open_strain([path])
            continue
        for timeline in open_strain([path]).values():
            block = timeline.block(timeline.segments[0], timeline.segments[0])
            assert np.isfinite(block.data).mean() > 0.999 and np.nanstd(block.data) > 0, path
    assert open_strain([data / "frames" / "scanme.gwf"]).popitem()[1].lowest_rate_hz == 2048

"""Generated and mutated input gives a result or an InputError, within caps on memory and time.

The properties run in one child process, which this file starts as a script.
"""

import logging
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stream_rp import InputError
from stream_rp.core.gps import parse_time, utc_text
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.io.segments import SegmentList
from stream_rp.io.strain import Channels, open_strain
from stream_rp.replay.archive import Archive

MEMORY_BYTES = 2**31
CPU_S = 600
GPS = 1_300_000_000
SEEDED = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
WORDS = [
    *'-+.,;:=#"/%[ \t\n\0é',
    *("", "0", "-1", "nan", "inf", "1e308", "-1e308", "1e-320", "9" * 40, "4294967232", str(GPS)),
    *("n/a", "start", "end", "duration", "ifo", "H1", "file://", "file://[", "../", "x" * 300),
]
TEXT_STRAIN = [
    f"# Strain for H1\n# This file has 1024 samples per second\n# starting GPS {GPS} duration "
    "0.00390625\n1e-21\n2e-21\n3e-21\n4e-21\n",
    "time,strain\n" + "".join(f"{GPS + n / 1024},{n}e-21\n" for n in (0, 1, 2, 3, 6, 7)),
]
CACHES = [f"H X {GPS} 1 H1.h5\n- - - - H1.h5\n", f"H1.h5\nfile:///H-X-{GPS + 9}-1.gwf\n"]
SEGMENT_XML = f"""<LIGO_LW><Table Name="segment_definer:table">
<Column Type="int_8s" Name="segment_def_id"/><Column Type="lstring" Name="ifos"/>
<Column Type="lstring" Name="name"/><Stream Delimiter="," Type="Local" Name="segment_definer:table">
0,"H1","A",1,"L1","B"</Stream></Table><Table Name="segment:table">
<Column Type="int_8s" Name="segment_def_id"/><Column Type="int_4s" Name="start_time"/>
<Column Type="real_8" Name="end_time"/><Stream Delimiter="," Type="Local" Name="segment:table">
0,{GPS},{GPS}.5,1,{GPS},{GPS + 1}</Stream></Table></LIGO_LW>"""
SEGMENT_LISTS = [
    f"{GPS} {GPS}.5\n{GPS}.75 {GPS + 2}\n",
    f"# seg start stop duration\n0 {GPS} {GPS}.5 0.5\n",
    f"{GPS}.5 0.125 0.125\n",
    f"ifo,start,duration,flag\nH1,{GPS},0.5,A\nL1,2021-03-17T07:06:22,1,B\n",
    SEGMENT_XML,
]


@st.composite
def mutated(draw, originals):
    """Draw a valid text with a few of its stretches replaced."""
    text = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(text)))
        end = start + draw(st.sampled_from([0, 1, 2, 10]))
        text = text[:start] + draw(st.sampled_from(WORDS)) + text[end:]
    return text


def texts(originals):
    jumbles = st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join)
    return st.one_of(mutated(originals), mutated(originals), jumbles)


def saved(name, text):
    Path(name).write_text(text, "utf-8")
    return Path(name)


def read_all(path, channels=None, end_gps=None):
    archive = Archive.between(open_strain([path], channels, end_gps=end_gps), None, end_gps)
    for timeline in archive.timelines.values():
        start = timeline.segments[0].start // RATE_HZ * RATE_HZ
        block = timeline.block(Segment(start, start + RATE_HZ), archive.segment)
        assert len(block.data) == block.rate_hz


@SEEDED
@given(texts(TEXT_STRAIN))
def text_strain(text):
    with suppress(InputError):
        read_all(saved("H1.txt", text))


@SEEDED
@given(texts(CACHES))
def caches(text):
    with suppress(InputError):
        read_all(saved("list.lcf", text), end_gps=GPS + 1)


@settings(SEEDED, max_examples=500)
@given(texts(SEGMENT_LISTS), mutated(["list", "H1=list:A"]) | st.just("list"), st.booleans())
def segment_lists(text, option, is_veto):
    saved("list", text)
    with suppress(InputError):
        listed = SegmentList.parse(option.replace("\0", ""), is_veto=is_veto)
        assert all((times[:, 0] <= times[:, 1]).all() for times in listed.segments.values())
        read_all(Path("H1.h5"), Channels(lists=[listed]))


@SEEDED
@given(texts(["H1:STATE", "H1:STATE:0b11:0x10", "h1:STATE:HOFT_OK,2"]))
def state_rules(text):
    with suppress(InputError):
        read_all(Path("H1.h5"), Channels.parse([], [text]))


@SEEDED
@given(texts(["2016-12-31T23:59:60.4", "1980-01-06 00:00:00+02:00", "2048-01-24", f"{GPS}.5"]))
def times(text):
    with suppress(InputError):
        gps_time = parse_time(text)
        assert utc_text(gps_time) > "1980"


VALUES = st.one_of(
    st.floats(),
    st.sampled_from([word for word in WORDS if "\0" not in word]),
    st.sampled_from([np.zeros(0), np.ones(1), np.ones((2, 2)), 1j, True, np.bytes_(b"\xff"), "ms"]),
    st.just(h5py.Empty("f")),
)
ATTRIBUTES = st.dictionaries(
    st.sampled_from(["x0", "dx", "xunit", "unit", "name", "channel", "Xstart", "Xspacing"]),
    VALUES,
    max_size=2,
)


@SEEDED
@given(
    ATTRIBUTES,
    ATTRIBUTES,
    st.sampled_from([(1024,), (1024,), (0,), (), (4, 4), (10**12,)]),
    st.sampled_from(["f8", "f8", "f2", "i4", "c8", "S3"]),
)
def hdf_attributes(of_strain, of_mask, shape, dtype):
    with h5py.File("any.h5", "w") as file:
        file["meta/Detector"] = "H1"
        strain = file.create_dataset(
            "strain", shape, dtype, chunks=(64,) if shape[:1] > (9,) else None
        )
        strain.attrs.update({"x0": GPS, "dx": 1 / 1024, **of_strain})
        file.create_dataset("quality/simple/DQmask", data=[127]).attrs.update(of_mask)
    with suppress(InputError):
        read_all(Path("any.h5"))


def check_all():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_S, CPU_S))
    warnings.simplefilter("error", RuntimeWarning)
    logging.disable(logging.WARNING)
    with h5py.File("H1.h5", "w") as file:
        file.create_dataset("H1:STRAIN", data=np.ones(1024)).attrs.update(x0=GPS, dx=1 / 1024)
        state = [3, np.nan, np.inf, 1e300]
        file.create_dataset("H1:STATE", data=state).attrs.update(x0=GPS, dx=1 / 4)
    # What is mutated must itself be good, or all would be refused at the first step.
    for text in (*TEXT_STRAIN, *CACHES):
        read_all(saved("H1.txt", text), end_gps=GPS + 1)
    for text in SEGMENT_LISTS:
        assert SegmentList.parse(str(saved("list", text)), is_veto=True).serves("H1")
    for check in (text_strain, caches, segment_lists, state_rules, times, hdf_attributes):
        check()


def test_any_input_is_read_or_refused():
    child = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        check_all()

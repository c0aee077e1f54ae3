"""A folder that has grown large still gives unforeseen names soon, if listing it is cheap."""

import itertools
import time
from types import SimpleNamespace

import pytest

from stream_rp_services.ingest import listing


@pytest.mark.parametrize(("listing_s", "is_seen"), [(0.0005, True), (0.05, False)])
def test_the_next_frame_waits_only_as_long_as_listing_costs(
    tmp_path, monkeypatch, listing_s, is_seen
):
    now, used = [100.0], itertools.count(step=listing_s)
    clock = SimpleNamespace(
        monotonic=lambda: now[0], thread_time=lambda: next(used), time_ns=time.time_ns
    )
    monkeypatch.setattr(listing, "time", clock)
    for number in range(1200):
        (tmp_path / f"{number}.gwf").touch()
    folder = listing.Listing(tmp_path)
    assert len(folder.new_names(tuple, overdue_s=1)) == 1200

    (tmp_path / "next.gwf").touch()
    now[0] += 0.25
    assert folder.new_names(tuple, overdue_s=1) == ["next.gwf"] * is_seen

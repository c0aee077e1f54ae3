import asyncio
import platform
from pathlib import Path

import pytest

from stream_rp_services.runtime import memory


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc keeps freed pages")
def test_what_a_burst_of_work_has_freed_goes_back(monkeypatch):
    monkeypatch.setattr(memory, "_TRIM_S", 0)
    # The few that stay keep the heap from shrinking by itself.
    blocks = [b"x" * (50_000 + n) for n in range(2000)]
    blocks = blocks[9::10]
    before = resident_mb()

    async def one_round():
        task = asyncio.create_task(memory.give_back_memory())
        for _ in range(3):
            await asyncio.sleep(0)
        task.cancel()

    asyncio.run(one_round())
    assert before - resident_mb() > 50

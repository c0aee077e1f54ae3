"""`stream-rp`, with a replay that waits for its turn: python paced.py WARM_UP ROUND ARGUMENTS...

After WARM_UP strides, and then after each ROUND, it prints the time that they took and waits for a
line. It serves any release, which $PYTHONPATH chooses.
"""

import runpy
import sys
import time

try:
    from stream_rp_services.cli import progress as display
except ImportError:  # Release 0.1 has it elsewhere, and passes a total and a label.
    from stream_rp_services import display

WARM_UP, ROUND = map(int, sys.argv[1:3])


def pace(items, *work):
    label = getattr(work[-1], "label", work[-1])
    began = time.perf_counter()
    for number, item in enumerate(items):
        if label == "searching" and number >= WARM_UP and (number - WARM_UP) % ROUND == 0:
            print(time.perf_counter() - began, flush=True)
            if not sys.stdin.readline():
                sys.exit()
            began = time.perf_counter()
        yield item


display.progress = pace
del sys.argv[1:3]
runpy.run_module("stream_rp_services", run_name="__main__")

"""`stream-rp`, with a replay that waits for its turn: python paced.py WARM_UP ROUND ARGUMENTS...

After WARM_UP strides, and then after each ROUND, it prints their time on the processor and waits
for a line. $PYTHONPATH chooses the tree that is timed.
"""

import runpy
import sys
import time

from stream_rp_services.cli import progress

WARM_UP, ROUND = map(int, sys.argv[1:3])


def pace(items, work):
    began = time.process_time()
    for number, item in enumerate(items):
        if work.label == "searching" and number >= WARM_UP and (number - WARM_UP) % ROUND == 0:
            print(time.process_time() - began, flush=True)
            if not sys.stdin.readline():
                sys.exit()
            began = time.process_time()
        yield item


progress.progress = pace
del sys.argv[1:3]
runpy.run_module("stream_rp_services", run_name="__main__")

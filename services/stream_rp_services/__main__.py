"""Lets `python -m stream_rp_services` stand for `stream-rp`."""

import sys

from stream_rp_services.cli.main import main

sys.exit(main())

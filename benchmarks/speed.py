"""Everything about speed, in one command."""

import subprocess
import sys
from pathlib import Path

STEPS = (
    ["against_commit", "6bacea3"],
    ["throughput"],
    ["kernels"],
    ["accuracy"],
    ["scale"],
    ["starts", "6bacea3"],
    ["latency", "second", "eighth", "full"],
)

for script, *arguments in STEPS:
    path = Path(__file__).with_name(f"{script}.py")
    subprocess.run([sys.executable, path, *arguments], check=True)

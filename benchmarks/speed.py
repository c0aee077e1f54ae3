"""Everything about speed, in one command. Give it a place to keep the large bank."""

import subprocess
import sys
from pathlib import Path

for script, *arguments in (["throughput"], ["accuracy"], ["kernels"], ["scale", *sys.argv[1:]]):
    path = Path(__file__).with_name(f"{script}.py")
    subprocess.run([sys.executable, path, *arguments], check=True)

"""The mpibreg command, which then prints this rank's peak memory."""

import re
import sys
from pathlib import Path

from mpibreg.cli import launcher
from mpibreg.cli.main import main

if __name__ == "__main__":
    code = main()
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    sys.stdout.write(f"peak {(launcher.rank_and_size() or (0,))[0]} {int(peak) * 1024 / 1e6}\n")
    sys.exit(code)

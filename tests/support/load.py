"""Overload for real daemons, and what it costs them."""

import re
from pathlib import Path


def resident_bytes(box):
    status = Path(f"/proc/{box.daemon.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+) kB", status)[1]) * 1024

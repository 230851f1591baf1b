"""Overload for real daemons, and what it costs them."""

import re
from pathlib import Path


def resident_bytes(box):
    status = Path(f"/proc/{box.daemon.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+) kB", status)[1]) * 1024


def delivered_bytes(box):
    """Of the IP packets that its daemon has handed to the kernel."""
    counters = Path(f"/proc/{box.daemon.pid}/net/dev").read_text()
    return int(re.search(r"ferry0: *(\d+)", counters)[1])

"""Measures a node or a daemon under load: its memory, and the bytes that it delivers."""

import gc
import re
from pathlib import Path
from random import Random
from types import FunctionType, ModuleType


def footprint(node):
    """Count the objects that can be reached from `node`, apart from numbers."""
    seen, waiting = set(), [node]
    while waiting:
        each = waiting.pop()
        is_skipped = isinstance(each, type | ModuleType | FunctionType | Random | int | float)
        if not is_skipped and id(each) not in seen:
            seen.add(id(each))
            waiting += gc.get_referents(each)
            if isinstance(each, dict):
                waiting += each  # `get_referents` omits keys that are strings
    return len(seen)


def resident_bytes(box):
    status = Path(f"/proc/{box.daemon.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+) kB", status)[1]) * 1024


def delivered_bytes(box):
    """Count the bytes of the IP packets that the box's daemon has written to its TUN device."""
    counters = Path(f"/proc/{box.daemon.pid}/net/dev").read_text()
    return int(re.search(r"ferry0: *(\d+)", counters)[1])

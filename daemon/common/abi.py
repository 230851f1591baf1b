"""The kernel's numbers that differ between processors, and that Python does not export.

From asm/socket.h, asm/ioctl.h and linux/if_tun.h. All others that we use are the same everywhere.
"""

import os
from typing import NamedTuple


class Constants(NamedTuple):
    so_sndbufforce: int
    so_rcvbufforce: int
    so_timestampns: int
    tunsetiff: int
    tunsetoffload: int


def constants(machine: str) -> Constants:
    """`machine` is as `uname -m` gives it."""
    forced = (32, 33)
    if machine.startswith("mips"):
        forced = (31, 33)
    elif machine.startswith(("alpha", "parisc", "sparc")):
        forced = (0x100A, 0x100B)
    timestamp = 0x4013 if machine.startswith("parisc") else 0x21 if "sparc" in machine else 35
    is_odd = machine.startswith(("alpha", "mips", "parisc", "ppc", "sparc"))
    tun_write_int = (1 << 31 if is_odd else 1 << 30) | 4 << 16 | ord("T") << 8  # _IOW('T', 0, int)
    return Constants(*forced, timestamp, tun_write_int | 202, tun_write_int | 208)


HERE = constants(os.uname().machine)

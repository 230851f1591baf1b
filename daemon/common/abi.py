"""Linux constants that differ between CPU architectures and that Python does not export.

They come from asm/socket.h, asm/ioctl.h and linux/if_tun.h. Every other kernel constant that ferryd
uses is the same on all architectures.
"""

import os
from typing import NamedTuple


class Constants(NamedTuple):
    """Socket options and TUN ioctl requests, named as in the kernel's headers."""

    so_sndbufforce: int
    so_rcvbufforce: int
    so_timestampns: int
    tunsetiff: int
    tunsetoffload: int


def constants(machine: str) -> Constants:
    """Return the constants of the architecture `machine`, as `uname -m` prints it."""
    buffer_force = (32, 33)
    if machine.startswith("mips"):
        buffer_force = (31, 33)
    elif machine.startswith(("alpha", "parisc", "sparc")):
        buffer_force = (0x100A, 0x100B)
    timestamp = 0x4013 if machine.startswith("parisc") else 0x21 if "sparc" in machine else 35
    has_other_ioctl_layout = machine.startswith(("alpha", "mips", "parisc", "ppc", "sparc"))
    # The C macro _IOW('T', 0, int). Each TUN ioctl puts its own number in the low byte.
    tun_write_int = (1 << 31 if has_other_ioctl_layout else 1 << 30) | 4 << 16 | ord("T") << 8
    return Constants(*buffer_force, timestamp, tun_write_int | 202, tun_write_int | 208)


NATIVE = constants(os.uname().machine)
"""The constants of the machine that this process runs on."""

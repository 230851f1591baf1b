"""Network namespaces that cannot be left behind.

They have no name in the file system. Each lives as long as our descriptor for it and the
processes in it, and those die with us, so even SIGKILL leaves nothing.
"""

import ctypes
import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from ferryd.daemon.errors import FerryError
from ferryd.daemon.tun import open_device

_CLONE_NEWNET = 0x40000000
_CLONE_NEWNS = 0x20000
_MS_SLAVE_ALL_THE_WAY_DOWN = 0x80000 | 0x4000
_PR_SET_PDEATHSIG = 1
_CURRENT = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)

SHAPER_BURST_BYTES = 16_000
SHAPER_QUEUE = "50ms"


def _checked(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def move_into(descriptor: int) -> None:
    """Move the calling thread into a namespace."""
    _checked(_libc.setns(descriptor, _CLONE_NEWNET))


def mount_own_sysfs() -> None:
    """Have /sys show this process's network namespace, as `ip netns exec` does."""
    with suppress(OSError):  # few programs look there, so go on without
        _checked(_libc.unshare(_CLONE_NEWNS))
        _checked(_libc.mount(b"", b"/", None, ctypes.c_ulong(_MS_SLAVE_ALL_THE_WAY_DOWN), None))
        _checked(_libc.mount(b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None))


@contextmanager
def _coming_back() -> Iterator[None]:
    home = os.open(_CURRENT, os.O_RDONLY)
    try:
        move_into(home)  # fails now, while we are still here, if we could not return
        try:
            yield
        finally:
            move_into(home)
    finally:
        os.close(home)


def _die_with_parent() -> None:
    _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Namespace:
    def __init__(self) -> None:
        try:
            with _coming_back():
                _checked(_libc.unshare(_CLONE_NEWNET))
                self.descriptor = os.open(_CURRENT, os.O_RDONLY)
        except OSError as error:
            raise FerryError(
                f"cannot create a network namespace ({error.strerror}); run as root, with sudo, "
                "or in a container started with `--privileged`"
            ) from None
        self.set_link("lo", state="up")

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes made meanwhile belong to the namespace for good."""
        with _coming_back():
            move_into(self.descriptor)
            yield

    @contextmanager
    def netlink(self) -> Iterator[IPRoute]:
        with self.entered(), IPRoute() as netlink:
            yield netlink

    def set_link(self, interface: str, **changes: object) -> None:
        with self.netlink() as netlink:
            netlink.link("set", index=netlink.link_lookup(ifname=interface)[0], **changes)

    def shape(self, interface: str, bytes_per_second: float) -> None:
        """Limit what leaves by an interface."""
        with self.netlink() as netlink:
            netlink.tc(
                "add",
                "tbf",
                netlink.link_lookup(ifname=interface)[0],
                0x10000,
                rate=round(bytes_per_second),
                burst=SHAPER_BURST_BYTES,
                latency=SHAPER_QUEUE,
            )

    def wire(self, interface: str, other: "Namespace", its_interface: str) -> None:
        """Make a veth pair. Both ends start down."""
        with self.netlink() as netlink:
            peer = {"ifname": its_interface, "net_ns_fd": other.descriptor}
            netlink.link("add", ifname=interface, kind="veth", peer=peer)

    def spawn(self, command: Sequence[str | Path], **options: Any) -> "subprocess.Popen[Any]":
        """In a session of its own, so that Ctrl-C reaches us alone and we stop it in order."""
        with self.entered():
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
                preexec_fn=_die_with_parent,
                **options,
            )

    def close(self) -> None:
        """Kills whatever still runs inside, which would otherwise keep it alive."""
        ours = os.fstat(self.descriptor)
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # it has ended
                inside = os.path.samestat((process / "ns/net").stat(), ours)
                if inside and int(process.name) != os.getpid():
                    os.kill(int(process.name), signal.SIGKILL)
        os.close(self.descriptor)


def check_machine() -> None:
    """Raises FerryError, with the cure, unless real daemons can run in namespaces here."""
    try:
        with closing(Namespace()) as trial, trial.entered():
            os.close(open_device(None)[0])
            trial.wire("one", trial, "other")
    except NetlinkError as error:
        raise FerryError(
            f"cannot create a veth pair in a namespace ({os.strerror(error.code)}); "
            "run as root with CAP_NET_ADMIN, on a kernel with the veth module"
        ) from None

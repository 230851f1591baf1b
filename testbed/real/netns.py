"""Anonymous network namespaces, and the veth pairs, shapers and processes in them.

A namespace has no name in the file system. It lives only as long as our descriptor for it and the
processes in it. Those processes die with us, so even SIGKILL leaves no namespace behind.
"""

import ctypes
import fcntl
import os
import signal
import socket
import struct
import subprocess
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.net.tun import open_device
from ferryd.testbed.channel.parameters import ETHERNET_BYTES, LinkProfile

SHUTDOWN_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
"""The signals on which a lab shuts down cleanly."""

_CLONE_NEWNET = 0x40000000  # linux/sched.h: network namespace
_CLONE_NEWUSER = 0x10000000  # linux/sched.h: user namespace
_CLONE_NEWNS = 0x20000  # linux/sched.h: mount namespace
_MS_SLAVE_RECURSIVE = 0x80000 | 0x4000  # linux/mount.h: MS_SLAVE | MS_REC
_PR_SET_PDEATHSIG = 1  # linux/prctl.h: set the signal that a child gets when its parent dies
_CURRENT_NAMESPACE = "/proc/thread-self/ns/net"
"""The calling thread's network namespace."""
_DISABLE_IPV6 = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
"""The sysctl that turns IPv6 off for new interfaces in the current namespace."""
_libc = ctypes.CDLL(None, use_errno=True)
_SIOCETHTOOL = 0x8946  # linux/sockios.h: the ioctl for ethtool commands
_ETHTOOL_STXCSUM = 0x17  # linux/ethtool.h: set transmit checksum offload
_BURST_SECONDS = 0.01
"""A shaper's token bucket holds this many seconds of traffic, to make up for late timers."""
_MAX_BURST_BYTES = 16_000
"""Cap on a shaper's token bucket. A burst passes unshaped, so it is kept to about ten frames."""
_MAX_SHAPER_BYTES_PER_SECOND = 4e9
"""Highest rate given to the shaper, in bytes a second. The kernel's field has 32 bits."""
_NO_NAMESPACES_ADVICE = (
    "run as root, with sudo, or in a container started with `--privileged`; or use --sim"
)
"""The advice that ends the error when no namespace can be created."""


def _checked(result: int) -> None:
    """Raise OSError if a libc call has failed."""
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def move_into(descriptor: int) -> None:
    """Move the calling thread into a network namespace."""
    _checked(_libc.setns(descriptor, _CLONE_NEWNET))


def gain_privileges() -> None:
    """If we may not create network namespaces, become root of a new user namespace, where we may.

    To enter a user namespace, the process must have no threads yet. It then also leaves the host's
    network for good.
    """
    with suppress(OSError), _restoring_namespace():
        _checked(_libc.unshare(_CLONE_NEWNET))
        return
    user, group = os.geteuid(), os.getegid()
    try:
        _checked(_libc.unshare(_CLONE_NEWUSER | _CLONE_NEWNET))
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {user} 1")
        Path("/proc/self/gid_map").write_text(f"0 {group} 1")
    except OSError as error:
        raise FerryError(
            f"cannot create a network namespace, nor a user namespace ({error.strerror}); "
            + _NO_NAMESPACES_ADVICE
        ) from None


def join(process: int, descriptor: int) -> None:
    """Move into a namespace that another process holds open, and into its user namespace."""
    network = os.open(f"/proc/{process}/fd/{descriptor}", os.O_RDONLY)
    users = os.open(f"/proc/{process}/ns/user", os.O_RDONLY)
    if not os.path.samestat(os.fstat(users), Path("/proc/self/ns/user").stat()):
        _checked(_libc.setns(users, _CLONE_NEWUSER))
    move_into(network)


def processes_in(inodes: Collection[int]) -> Iterator[Path]:
    """Yield the /proc folder of every other process in the network namespaces with these inodes."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # the process has ended
            if (process / "ns/net").stat().st_ino in inodes and int(process.name) != os.getpid():
                yield process


def mount_own_sysfs() -> None:
    """Remount /sys to show this process's network namespace, as `ip netns exec` does."""
    with suppress(OSError):  # few programs read /sys, so a failure is not fatal
        _checked(_libc.unshare(_CLONE_NEWNS))
        _checked(_libc.mount(b"", b"/", None, ctypes.c_ulong(_MS_SLAVE_RECURSIVE), None))
        _checked(_libc.mount(b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None))


@contextmanager
def _restoring_namespace() -> Iterator[None]:
    """On exit, move the calling thread back to the network namespace that it is in now."""
    home = os.open(_CURRENT_NAMESPACE, os.O_RDONLY)
    try:
        move_into(home)  # if we lack the right to return, fail before we leave
        try:
            yield
        finally:
            move_into(home)
    finally:
        os.close(home)


class Network:
    """Configures the interfaces of the network namespace that we run in."""

    @contextmanager
    def netlink(self) -> Iterator[IPRoute]:
        with IPRoute() as netlink:
            yield netlink

    def set_link(self, *interfaces: str, **changes: object) -> None:
        with self.netlink() as netlink:
            for interface in interfaces:
                netlink.link("set", index=socket.if_nametoindex(interface), **changes)

    def add_address(self, interface: str, address: str, prefix: int) -> None:
        with self.netlink() as netlink:
            index = socket.if_nametoindex(interface)
            netlink.addr("add", index=index, address=address, prefixlen=prefix)

    def shape(self, interface: str, profile: LinkProfile, mtu: int = 1500) -> None:
        """Limit an interface's outgoing rate and queue with a token bucket filter, tc-tbf(8)."""
        rate = min(profile.bytes_per_second, _MAX_SHAPER_BYTES_PER_SECOND)
        frame = mtu + 2 * ETHERNET_BYTES  # one full frame, plus slack for the kernel's rounding
        with self.netlink() as netlink:
            netlink.tc(
                "replace",
                "tbf",
                socket.if_nametoindex(interface),
                0x10000,
                rate=round(rate),
                burst=round(max(min(rate * _BURST_SECONDS, _MAX_BURST_BYTES), frame)),
                limit=round(min(profile.queue_limit, 2**31)),
            )


class Namespace(Network):
    """A new, anonymous network namespace, with its loopback interface up."""

    def __init__(self) -> None:
        try:
            with _restoring_namespace():
                _checked(_libc.unshare(_CLONE_NEWNET))
                self.descriptor = os.open(_CURRENT_NAMESPACE, os.O_RDONLY)
        except OSError as error:
            raise FerryError(
                f"cannot create a network namespace ({error.strerror}); {_NO_NAMESPACES_ADVICE}"
            ) from None
        self.inode = os.fstat(self.descriptor).st_ino
        self.set_link("lo", state="up")

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Run a block in this namespace. Sockets and processes created there stay in it."""
        with _restoring_namespace():
            move_into(self.descriptor)
            yield

    @contextmanager
    def netlink(self) -> Iterator[IPRoute]:
        with self.entered(), IPRoute() as netlink:
            yield netlink

    def wire(
        self, interface: str, other: "Namespace", peer_interface: str, mtu: int = 1500, **more: int
    ) -> None:
        """Create a veth pair between this namespace and `other`. Both ends start down."""
        with self.netlink() as netlink:
            peer = {"ifname": peer_interface, "net_ns_fd": other.descriptor, "mtu": mtu}
            netlink.link("add", ifname=interface, kind="veth", peer=peer, mtu=mtu, **more)

    def disable_tx_offload(self, interface: str) -> None:
        """Turn off transmit checksum offload, which also makes the kernel split UDP GSO batches.

        By default veth passes on unfinished checksums and whole batches, so counters, captures and
        the emulator would not see the frames that a real wire carries.
        """
        command = ctypes.create_string_buffer(struct.pack("II", _ETHTOOL_STXCSUM, 0))
        request = struct.pack("16sP16x", interface.encode(), ctypes.addressof(command))
        with self.entered(), socket.socket(type=socket.SOCK_DGRAM) as any_socket:
            fcntl.ioctl(any_socket, _SIOCETHTOOL, request)

    def tx_counters(self, interface: str) -> tuple[int, int, int, int]:
        """An interface's transmit counters: frames, bytes, drops for lack of a carrier, and drops
        by the shaper."""
        with self.netlink() as netlink:
            (link,) = netlink.link("get", ifname=interface)
            shapers = netlink.get_qdiscs(link["index"])
            overflowed = sum(each.get("TCA_STATS")["drop"] for each in shapers)
        stats = link.get("IFLA_STATS64")
        return stats["tx_packets"], stats["tx_bytes"], stats["tx_dropped"], overflowed

    def has_ipv6(self) -> bool:
        with self.entered(), suppress(FileNotFoundError):
            return _DISABLE_IPV6.read_text().strip() == "0"
        return False

    def disable_ipv6(self) -> None:
        with self.entered(), suppress(OSError):  # no IPv6, or a read-only /proc/sys
            _DISABLE_IPV6.write_text("1")

    def spawn(self, command: Sequence[str | Path], **options: Any) -> "subprocess.Popen[Any]":
        """Start a process in this namespace. The kernel kills it if we die.

        The child has its own session, so that Ctrl-C reaches only us and we can stop it cleanly.
        """
        options.setdefault("stdin", subprocess.DEVNULL)
        # Block the shutdown signals during the fork. Otherwise Python could run our handler inside
        # one of its fork hooks, which ignore exceptions, and the signal would be lost.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SHUTDOWN_SIGNALS)

        def prepare() -> None:
            _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

        try:
            with self.entered():
                return subprocess.Popen(
                    command, start_new_session=True, preexec_fn=prepare, **options
                )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def close(self) -> None:
        """Release the namespace, and kill the processes in it, which would keep it alive."""
        for process in processes_in([self.inode]):
            with suppress(OSError):
                os.kill(int(process.name), signal.SIGKILL)
        os.close(self.descriptor)


def check_machine() -> None:
    """Raise FerryError, with advice, unless namespaces, TUN devices and veth pairs work here."""
    try:
        with closing(Namespace()) as namespace, namespace.entered():
            try:
                os.close(open_device(None)[0])
            except FerryError as error:
                raise FerryError(f"{error}; or use --sim") from None
            namespace.wire("one", namespace, "other")
    except NetlinkError as error:
        raise FerryError(
            f"cannot create a veth pair in a namespace ({os.strerror(error.code)}); "
            "run as root with CAP_NET_ADMIN, on a kernel with the veth module"
        ) from None

"""Network namespaces that cannot be left behind.

They have no name in the file system. Each lives as long as our descriptor for it and the
processes in it, and those die with us, so even SIGKILL leaves nothing.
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
from ferryd.testbed.channel.parameters import ETHERNET_BYTES, Air

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_CLONE_NEWNET = 0x40000000
_CLONE_NEWUSER = 0x10000000
_CLONE_NEWNS = 0x20000
_MS_SLAVE_ALL_THE_WAY_DOWN = 0x80000 | 0x4000
_PR_SET_PDEATHSIG = 1
_CURRENT = "/proc/thread-self/ns/net"
_IPV6_SWITCH = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
_libc = ctypes.CDLL(None, use_errno=True)
_SIOCETHTOOL = 0x8946
_ETHTOOL_STXCSUM = 0x17
_BURST_SECONDS = 0.01
_MAX_BURST_BYTES = 16_000
"""What a shaper lets through at once. It needs some, to make up for late timers."""
_FASTEST_SHAPER = 4e9  # bytes a second; its field has 32 bits
_WITHOUT_NAMESPACES = (
    "run as root, with sudo, or in a container started with `--privileged`; or use --sim"
)


def _checked(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def move_into(descriptor: int) -> None:
    """Move the calling thread into a namespace."""
    _checked(_libc.setns(descriptor, _CLONE_NEWNET))


def gain_privileges() -> None:
    """Where we may not make namespaces, become root of a user namespace, in which we may.

    This process must have no threads yet. It leaves the machine's network for good.
    """
    with suppress(OSError), _coming_back():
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
            + _WITHOUT_NAMESPACES
        ) from None


def join(process: int, descriptor: int) -> None:
    """Move into a namespace that another process holds open, and into its user namespace."""
    network = os.open(f"/proc/{process}/fd/{descriptor}", os.O_RDONLY)
    users = os.open(f"/proc/{process}/ns/user", os.O_RDONLY)
    if not os.path.samestat(os.fstat(users), Path("/proc/self/ns/user").stat()):
        _checked(_libc.setns(users, _CLONE_NEWUSER))
    move_into(network)


def inhabitants(inodes: Collection[int]) -> Iterator[Path]:
    """The folders in /proc of the other processes in those network namespaces."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended
            if (process / "ns/net").stat().st_ino in inodes and int(process.name) != os.getpid():
                yield process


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


class Network:
    """The interfaces of the namespace that we run in."""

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

    def shape(self, interface: str, air: Air, mtu: int = 1500) -> None:
        """Limit what leaves by an interface."""
        rate = min(air.bytes_per_second, _FASTEST_SHAPER)
        frame = mtu + 2 * ETHERNET_BYTES  # with some to spare for the kernel's rounding
        with self.netlink() as netlink:
            netlink.tc(
                "replace",
                "tbf",
                socket.if_nametoindex(interface),
                0x10000,
                rate=round(rate),
                burst=round(max(min(rate * _BURST_SECONDS, _MAX_BURST_BYTES), frame)),
                limit=round(min(air.queue_limit, 2**31)),
            )


class Namespace(Network):
    def __init__(self) -> None:
        try:
            with _coming_back():
                _checked(_libc.unshare(_CLONE_NEWNET))
                self.descriptor = os.open(_CURRENT, os.O_RDONLY)
        except OSError as error:
            raise FerryError(
                f"cannot create a network namespace ({error.strerror}); {_WITHOUT_NAMESPACES}"
            ) from None
        self.inode = os.fstat(self.descriptor).st_ino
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

    def wire(
        self, interface: str, other: "Namespace", its_interface: str, mtu: int = 1500, **more: int
    ) -> None:
        """Make a veth pair. Both ends start down."""
        with self.netlink() as netlink:
            peer = {"ifname": its_interface, "net_ns_fd": other.descriptor, "mtu": mtu}
            netlink.link("add", ifname=interface, kind="veth", peer=peer, mtu=mtu, **more)

    def imitate_wire(self, interface: str) -> None:
        """Have the kernel finish checksums, and so part runs of datagrams too. Veth would do
        neither, and counters, captures and the emulator would not see the frames of a wire."""
        command = ctypes.create_string_buffer(struct.pack("II", _ETHTOOL_STXCSUM, 0))
        request = struct.pack("16sP16x", interface.encode(), ctypes.addressof(command))
        with self.entered(), socket.socket(type=socket.SOCK_DGRAM) as any_socket:
            fcntl.ioctl(any_socket, _SIOCETHTOOL, request)

    def sent(self, interface: str) -> tuple[int, int, int, int]:
        """Frames and their bytes; and those dropped for want of a carrier, and by the shaper."""
        with self.netlink() as netlink:
            (link,) = netlink.link("get", ifname=interface)
            shapers = netlink.get_qdiscs(link["index"])
            overflowed = sum(each.get("TCA_STATS")["drop"] for each in shapers)
        stats = link.get("IFLA_STATS64")
        return stats["tx_packets"], stats["tx_bytes"], stats["tx_dropped"], overflowed

    def has_ipv6(self) -> bool:
        with self.entered(), suppress(FileNotFoundError):
            return _IPV6_SWITCH.read_text().strip() == "0"
        return False

    def silence_ipv6(self) -> None:
        with self.entered(), suppress(OSError):  # there is none, or /proc/sys is read-only
            _IPV6_SWITCH.write_text("1")

    def spawn(self, command: Sequence[str | Path], **options: Any) -> "subprocess.Popen[Any]":
        """In a session of its own, so that Ctrl-C reaches us alone and we stop it in order."""
        options.setdefault("stdin", subprocess.DEVNULL)
        # Python would run a signal's handler inside its hooks for fork, and ignore what it raises.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, ENDING_SIGNALS)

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
        """Kills whatever still runs inside, which would otherwise keep it alive."""
        for process in inhabitants([self.inode]):
            with suppress(OSError):
                os.kill(int(process.name), signal.SIGKILL)
        os.close(self.descriptor)


def check_machine() -> None:
    """Raises FerryError, with the cure, unless real daemons can run in namespaces here."""
    try:
        with closing(Namespace()) as trial, trial.entered():
            try:
                os.close(open_device(None)[0])
            except FerryError as error:
                raise FerryError(f"{error}; or use --sim") from None
            trial.wire("one", trial, "other")
    except NetlinkError as error:
        raise FerryError(
            f"cannot create a veth pair in a namespace ({os.strerror(error.code)}); "
            "run as root with CAP_NET_ADMIN, on a kernel with the veth module"
        ) from None

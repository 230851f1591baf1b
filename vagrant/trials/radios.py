"""Runs in a guest, as root. Sends bursts of each priority between two simulated Wi-Fi radios,
through the daemon's own sockets, and prints as JSON what the kernel made of each burst."""

import json
import re
import select
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from importlib import resources
from itertools import permutations, product
from pathlib import Path
from tempfile import TemporaryDirectory

from ferryd.daemon.config import node_file
from ferryd.daemon.net.interfaces import Interface, State
from ferryd.daemon.net.udp import Udp
from ferryd.protocol.common.address import Address
from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import DEFAULT_PORT
from ferryd.scheduler.queueing.access_class import TOS_BYTES
from ferryd.testbed.real.netns import Namespace, Network

BURST_DATAGRAMS = 40
"""Datagrams in each burst: enough to stand out from the few frames that the kernel sends itself."""
TIMEOUT_SECONDS = 60
"""Timeout for association and for the first ping. It is long because the guest may be emulated."""
MONITOR = "hwsim0"
"""The monitor interface of mac80211_hwsim, which shows every frame of every simulated radio."""
TRACING = Path("/sys/kernel/tracing")
"""The mount point of tracefs, whose events show which mac80211 queue each packet takes."""
_ETH_P_ALL = 0x0003  # ETH_P_ALL
_QOS_DATA = 0x88  # the first byte of an 802.11 QoS data frame
_QOS_CONTROL_OFFSET = 24  # offset of the QoS Control field, whose low four bits are the TID


class Radio:
    """A simulated Wi-Fi radio. Each has its own namespace, or the kernel would deliver their
    packets locally and bypass the radios."""

    def __init__(self, number: int, role: str, folder: Path, stack: ExitStack) -> None:
        self.role = role
        self.interface = f"wlan{number}"
        self.hosts = {4: f"192.0.2.{number + 1}", 6: f"fe80::{number + 1}"}
        self.namespace = stack.enter_context(closing(Namespace()))
        self._phy = Path("/sys/class/net", self.interface, "phy80211/name").read_text().strip()
        holder = self.namespace.spawn(["sleep", "infinity"])
        subprocess.run(["iw", "phy", self._phy, "set", "netns", str(holder.pid)], check=True)
        self.run(f"ip address add {self.hosts[4]}/24 dev {self.interface}")
        self.namespace.set_link(self.interface, state="up")

        file = folder / f"{role}.toml"
        file.write_text(f'name="{role}"\nkey_file="-"\n[[link]]\ninterface="{self.interface}"')
        with self.namespace.entered():
            self.udp = Udp(node_file.load(file))
            index = socket.if_nametoindex(self.interface)
            self.udp.update(Interface(self.interface, State.UP, index))

    def run(self, command: str) -> str:
        with self.namespace.entered():
            return subprocess.check_output(command.split(), text=True)

    def queued(self) -> Counter[int]:
        """The packets that each transmit queue has taken so far. Queue 0 is voice."""
        qdiscs = json.loads(self.run(f"tc -json -stats qdisc show dev {self.interface}"))
        if queues := [each for each in qdiscs if "parent" in each]:
            return Counter({int(q["parent"].split(":")[1]) - 1: q["packets"] for q in queues})
        # Newer kernels queue within mac80211 alone, and wake the driver for each packet.
        wakes = re.findall(rf"{self._phy} .* ac:(\d)", (TRACING / "trace").read_text())
        return Counter(map(int, wakes))

    def count_arrivals(self, data: bytes, most: int) -> int:
        count = 0
        while count < most and (ready := select.select(self.udp.sockets, [], [], 10)[0]):
            count += sum(run.count(data) for _, _, run in self.udp.receive(ready[0], most))
        return count


def associate(access_point: Radio, station: Radio, folder: Path) -> None:
    ours = resources.files("ferryd.configs").joinpath("hostapd.conf").read_text()
    file = folder / "hostapd.conf"
    file.write_text(f"interface={access_point.interface}\nssid=trial\nchannel=1\nhw_mode=g\n{ours}")
    hostapd = access_point.namespace.spawn(["hostapd", file], stdout=sys.stderr)
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while "connected to" not in station.run(f"iw {station.interface} connect -w trial 2412"):
        if hostapd.poll() is not None or time.monotonic() > deadline:
            sys.exit("the station finds no access point")
    for radio in (access_point, station):
        radio.run(f"ip address add {radio.hosts[6]}/64 dev {radio.interface} nodad")
    for host in access_point.hosts.values():  # so that no burst waits for a neighbour's address
        station.run(f"ping -c 1 -w {TIMEOUT_SECONDS} -I {station.interface} {host}")


def tids(monitor: socket.socket, data: bytes) -> Iterator[int]:
    """Yield the traffic identifier (TID) of each captured frame that carried `data`."""
    with suppress(BlockingIOError):
        while captured := monitor.recv(4096, socket.MSG_DONTWAIT):
            frame = captured[int.from_bytes(captured[2:4], "little") :]  # past the radiotap header
            if frame[0] == _QOS_DATA and frame.endswith(data):
                yield frame[_QOS_CONTROL_OFFSET] & 0x0F


def burst(
    sender: Radio, receiver: Radio, version: int, priority: int, monitor: socket.socket
) -> dict[str, object]:
    data = f"from {sender.role} by IPv{version} with priority {priority}".encode()
    to, before = Address(receiver.hosts[version], DEFAULT_PORT), sender.queued()
    for _ in range(BURST_DATAGRAMS):
        sender.udp.send(Datagram(sender.interface, to, data, priority=priority))
    return {
        "sender": sender.role,
        "version": version,
        "priority": priority,
        "sent": BURST_DATAGRAMS,
        "arrived": receiver.count_arrivals(data, BURST_DATAGRAMS),
        "tids": Counter(tids(monitor, data)),
        "queues": sender.queued() - before,
    }


def main() -> None:
    with ExitStack() as stack:
        subprocess.run(["modprobe", "mac80211_hwsim", "radios=2"], check=True)
        stack.callback(subprocess.run, ["modprobe", "--remove", "mac80211_hwsim"])
        folder = Path(stack.enter_context(TemporaryDirectory()))
        radios = Radio(0, "access-point", folder, stack), Radio(1, "station", folder, stack)
        associate(*radios, folder)
        wakes = TRACING / "events/mac80211/drv_wake_tx_queue/enable"
        wakes.write_text("1")
        stack.callback(wakes.write_text, "0")
        Network().set_link(MONITOR, state="up")
        monitor = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        monitor.bind((MONITOR, _ETH_P_ALL))
        cases = product(permutations(radios), (4, 6), range(len(TOS_BYTES)))
        print(json.dumps([burst(*pair, ip, priority, monitor) for pair, ip, priority in cases]))


if __name__ == "__main__":
    main()

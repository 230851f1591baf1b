"""Serial lines for real programs: the lab's channel model behind pseudo-terminals, on a thread."""

import os
import select
import subprocess
import threading
import time
from types import SimpleNamespace

from ferryd.protocol.common.settings import Framing
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.parameters import LinkProfile, SerialLine
from ferryd.testbed.channel.serial_medium import SerialMedium
from ferryd.testbed.real.pty_modem import PtyModem
from support.netns.daemons import WITHOUT_PRIVILEGES, Net

MAX_SLEEP_SECONDS = 0.05
"""The line's longest wait, after which it notices a modem that has been plugged in."""


class PtyLine:
    """Modems on one line, each with its port at one of `paths`. Closing it unplugs them."""

    def __init__(self, paths, baud, rate=None, turnaround=0.0, seed="", framing="stream", **line):
        """`rate` is the air's, in bytes a second. `turnaround` is None for full duplex. `line` sets
        further fields of the `SerialLine`."""
        self.settings = SerialLine(baud, Framing(framing), **line)
        self._events = EventQueue(time.monotonic())
        self.medium = SerialMedium(self._events, seed, self.settings, turnaround)
        profile = LinkProfile(rate or self.settings.port_bytes_per_second)
        self.modems = [PtyModem(path, self.medium, profile) for path in paths]
        self._lock = threading.Lock()
        self._is_open = True
        self.plug_in(*range(len(paths)))
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def plug_in(self, *indexes):
        with self._lock:
            for index in indexes:
                self.modems[index].plug_in()

    def unplug(self, *indexes):
        with self._lock:
            for index in indexes:
                self.modems[index].unplug()

    def airtime(self, index):
        """The seconds for which a modem has transmitted in its busiest hour."""
        return self.medium.busiest_hour(self.modems[index].endpoint)

    def close(self):
        self._is_open = False
        self._thread.join()
        self.unplug(*range(len(self.modems)))

    def _run(self):
        while self._is_open:
            with self._lock:
                self._events.advance(time.monotonic())
                plugged_in = [modem for modem in self.modems if modem.is_plugged_in]
                for modem in plugged_in:
                    modem.take_written()
                descriptors = [modem.fileno() for modem in plugged_in]
            seconds = min(self._events.next_at - time.monotonic(), MAX_SLEEP_SECONDS)
            poll = select.poll()  # which, unlike select(), allows a descriptor to have been closed
            for descriptor in descriptors:
                poll.register(descriptor, select.POLLIN)
            poll.poll(max(seconds, 0) * 1000)


def add_port(box, path, **keys):
    """Give a box's node file a serial [[link]]. Returns its keys, which may be changed later."""
    box.ports.append({"serial": path.name, **keys})
    return box.ports[-1]


def join(net, boxes, baud=1_000_000, told=None, **line):
    """Put boxes on a new line. They are told its speed and framing, and the keys in `told`."""
    paths = [net.folder / f"{box.name}.tty{len(box.ports)}" for box in boxes]
    keys = {"framing": line["framing"]} if "framing" in line else {}
    for box, path in zip(boxes, paths, strict=True):
        add_port(box, path, baud=baud, **keys | (told or {}))
    joined = PtyLine(paths, baud, **line)
    net.stack.callback(joined.close)
    return joined


class PlainNet(Net):
    """Daemons that share the host's network, and have no privileges. They have no address, and must
    have only serial links."""

    def new_namespace(self):
        return SimpleNamespace(spawn=subprocess.Popen)

    def box(self, name, **settings):
        box = super().box(name, **settings)
        del box.settings["address"]
        box.wrapper = [] if os.geteuid() else list(WITHOUT_PRIVILEGES)
        return box

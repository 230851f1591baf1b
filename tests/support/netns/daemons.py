"""Builds networks of real daemons, one to a network namespace, and sends traffic over them."""

import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress
from itertools import pairwise
from pathlib import Path

from ferryd.client import Client
from ferryd.daemon import control_client
from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.config import keyfile
from ferryd.daemon.net.sockets import enlarge_buffers
from ferryd.testbed.channel.parameters import LinkProfile
from ferryd.testbed.real.netns import Namespace

BIN = Path(sys.executable).parent
"""The folder of the working copy's `ferryd` and `ferry`."""
ENVIRONMENT = os.environ | {"LC_ALL": "C.UTF-8", "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
WITHOUT_PRIVILEGES = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
TIMEOUT = 40
"""The default limit on a wait, in seconds. It is generous, so that a busy machine fails no test."""


def wait_for(condition, what="the condition", timeout=TIMEOUT):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.025)  # most conditions query a daemon, which costs both sides CPU time
    return result


def run(program, *arguments, commands=BIN, **options):
    """Run `ferry` or `ferryd` to its end."""
    command = [commands / program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def ping_seconds(output):
    return [float(ms) / 1000 for ms in re.findall(r"time=([\d.]+) ms", output)]


def contents(folder):
    """Return the content of each file below `folder`, by its relative path."""
    found = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        with suppress(FileNotFoundError):  # a daemon has just removed the file
            found[str(path.relative_to(folder))] = path.read_bytes()
    return found


def cable(one, interface, address, other, its_interface, its_address):
    """Join two boxes by a veth pair with these interface names and addresses."""
    one.namespace.wire(interface, other.namespace, its_interface)
    for box, name, cidr in ((one, interface, address), (other, its_interface, its_address)):
        box.run("ip", "addr", "add", cidr, "dev", name, *["nodad"] * (":" in cidr))
        box.run("ip", "link", "set", name, "up")


def lan(net, *ports, name="switch"):
    """A switch, with a cable to each (box, interface)."""
    switch = net.machine(name)
    switch.run("ip", "link", "add", "name", "lan", "up", "type", "bridge")
    for number, (box, interface) in enumerate(ports):
        box.namespace.wire(interface, switch.namespace, f"port{number}")
        switch.run("ip", "link", "set", f"port{number}", "up", "master", "lan")
        box.namespace.set_link(interface, state="up")
        box.interfaces.append(interface)
    return switch


class Box:
    """A machine: a namespace, a node file and perhaps a running daemon."""

    def __init__(self, net, name, settings):
        number = len(net.boxes) + 1
        self.name = name
        self.ip, self.ip6 = f"10.77.0.{number}", f"fd77::{number}"
        self.namespace = net.new_namespace()
        self.file, self.log_file = net.folder / f"{name}.toml", net.folder / f"{name}.log"
        self.control = net.folder / f"{name}.sock"
        self.client = Client(control=self.control)
        self.state = net.folder / f"{name}.state"
        self.interfaces = []
        self.ports = []  # the keys of each serial [[link]]
        self.weights = {}
        self.tables = []  # further TOML tables for the node file, as text
        self.daemon = None
        self.commands = net.commands  # the folder of its `ferryd` and `ferry`
        self.wrapper = []  # a command to run the daemon under
        self.settings = {
            "name": name,
            "key_file": "network.key",
            "address": [f"{self.ip}/16", f"{self.ip6}/64"],
            "control": self.control.name,
            "state_dir": self.state.name,
        } | settings
        self._stack = net.stack

    def write_file(self):
        lines = [f"{key} = {json.dumps(value)}" for key, value in self.settings.items()]
        lines += [f'[[link]]\ninterface = "{interface}"' for interface in self.interfaces]
        for port in self.ports:
            lines += ["[[link]]", *(f"{key} = {json.dumps(value)}" for key, value in port.items())]
        lines += [f'[[weight]]\nto = "{to}"\nweight = {n}' for to, n in self.weights.items()]
        self.file.write_text("\n".join(lines + self.tables))

    def certify(self, *flags):
        """Give this box a new credential from the network's authority, in place of the key."""
        authority, file = self.file.with_name("ca"), self.file.with_suffix(".cred")
        if not authority.exists():
            assert run("ferry", "ca", "init", authority).returncode == 0
        networks = [*self.settings.get("address", ()), *self.settings.get("subnets", ())]
        flags = (*(f"--address={each}" for each in networks), *flags)
        issued = run("ferry", "ca", "issue", authority, self.name, "--out", file, *flags)
        assert issued.returncode == 0, issued.stderr
        self.settings.pop("key_file", None)
        self.settings["credential"] = file.name

    def stick(self, folder):
        """Run `ferry stick`, and return its report."""
        result = self.ferry("stick", folder, "--json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    def tunnel(self, peer, *paths, mode="adaptive"):
        def inline(path):
            return "{" + ", ".join(f"{k} = {json.dumps(v)}" for k, v in path.items()) + "}"

        listed = f"paths = [{', '.join(map(inline, paths))}]" if paths else ""
        self.tables.append(f'[[tunnel]]\npeer = "{peer.name}"\nmode = "{mode}"\n{listed}')

    def paths(self):
        return self.status()["tunnels"][0]["paths"]

    def paths_up(self):
        return [path["up"] for path in self.paths()]

    def start(self):
        self.write_file()
        with self.log_file.open("a") as log:
            command = (self.commands / "ferryd", "-c", self.file)
            self.daemon = self.spawn(*self.wrapper, *command, stderr=log)

    def wait_until_ready(self):
        def answers():
            assert self.daemon.poll() is None, self.log
            try:
                return self.status()
            except FerryError:
                return None

        wait_for(answers, f"{self.name} to start")

    def reload(self, *, rewrites=True):
        """Make the daemon reload its node file, and return the outcome that it logs."""
        seen = len(self.log)
        if rewrites:
            self.write_file()
        self.daemon.send_signal(signal.SIGHUP)
        outcome = re.compile(r"reload(ed| refused).*\n")
        return wait_for(lambda: outcome.search(self.log, seen), "the reload")[0]

    def problems(self):
        return {each["kind"]: each["text"] for each in self.status()["problems"]}

    def kill(self):
        self.daemon.kill()
        self.daemon.wait()

    def restart(self):
        self.kill()
        self.start()
        self.wait_until_ready()

    def ferry(self, command, *arguments):
        return run("ferry", command, "-c", self.file, *arguments, commands=self.commands)

    def send(self, to, *paths):
        """Run `ferry send`, and return the send id."""
        result = self.ferry("send", *paths, "--to", to.name, "--json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)["id"]

    def transfers(self):
        return self.client.transfers()["transfers"]

    def has_receipts(self):
        return {each["state"] for each in self.transfers()} == {"delivered"}

    def inbox(self):
        """Each file's content, by its path from the inbox."""
        return contents(self.state / "inbox")

    def stored_bytes(self):
        return self.status()["store"]["bytes"]

    def spawn(self, *command, **options):
        process = self.namespace.spawn([*map(str, command)], env=ENVIRONMENT, text=True, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def run(self, *command, check=True):
        process = self.spawn(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        out, err = process.communicate(timeout=120)
        assert not (check and process.returncode), f"{command}: {out}{err}"
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    @property
    def log(self):
        return self.log_file.read_text()

    def status(self):
        return control_client.ask(self.control, "status")

    def neighbours(self):
        return {each["name"] for each in self.status()["neighbours"] if each["up"]}

    def reaches(self, other):
        return any(
            n["name"] == other.name and n["way"] != "none" for n in self.status()["directory"]
        )

    def queued(self):
        return sum(queue["packets"] for queue in self.status()["queues"])

    def set_link(self, other, state):
        self.namespace.set_link(f"to-{other.name}", state=state)

    def lose(self, other, percent):
        """Drop `percent` of all frames from `other`, including ARP, with no link event."""
        table = f"netdev from-{other.name}"
        rules = f"add table {table}; delete table {table}"
        if percent:
            hook = f'type filter hook ingress device "to-{other.name}" priority 0'
            match = f"numgen random mod 100 < {percent}" if percent < 100 else ""
            rules += f"; add table {table}; add chain {table} air {{ {hook}; }}"
            rules += f"; add rule {table} air {match} drop"
        self.run("nft", rules)

    def sysctl(self, key, value):
        with self.namespace.entered():
            Path("/proc/sys", key.replace(".", "/")).write_text(str(value))

    def fragments_made(self):
        counters = self.run("nstat", "-asz", "IpFragCreates", "Ip6FragCreates").stdout
        counts = re.findall(r"FragCreates +(\d+)", counters)
        assert len(counts) == 2
        return sum(map(int, counts))

    def udp(self, address):
        with self.namespace.entered():
            udp = socket.socket(
                socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM
            )
        return self._stack.enter_context(udp)

    def ping(self, address, *options, count=3):
        """Wait for `count` replies, and return their round-trip times in seconds."""
        output = self.run("ping", "-n", "-c", count, "-i0.05", "-w", TIMEOUT, *options, address)
        return ping_seconds(output.stdout)[:count]

    def iperf(self, server, *options, host=None, port=5201, wrapper=()):
        """Start a TCP test. Returns a function that waits for its report."""
        iperf = [*wrapper, "iperf3", "-p", port]
        serve = [*iperf, "-s", "-1", "-i0.1", "-fm", "--forceflush"]
        listening = server.spawn(*serve, stdout=subprocess.PIPE)
        while "listening" not in listening.stdout.readline():
            assert listening.poll() is None
        client = self.spawn(*iperf, "-J", "-c", host or server.ip, *options, stdout=subprocess.PIPE)

        def report():
            server_output = listening.communicate(timeout=120)[0]
            result = json.loads(client.communicate(timeout=TIMEOUT)[0])
            tenths = re.findall(r"([\d.]+) Mbits/sec *$", server_output, re.MULTILINE)
            result["received_mbit"] = list(map(float, tenths))  # in each tenth of a second
            assert "error" not in result, result["error"]
            return result

        return report


class Stream:
    """Numbered UDP datagrams from one box to another."""

    def __init__(self, net, source, destination):
        address = destination.ip
        self.sent = 0
        self.arrivals = []  # of (time, number)
        self._sender, self._receiver = source.udp(address), destination.udp(address)
        enlarge_buffers(self._receiver)  # so that a pause of this thread loses nothing
        self._receiver.bind((address, 0))
        self._receiver.settimeout(0.05)
        self._open = True
        reader = threading.Thread(target=self._read)
        reader.start()
        net.stack.callback(reader.join)
        net.stack.callback(setattr, self, "_open", False)

    @property
    def numbers(self):
        return [number for _, number in self.arrivals]

    def send(self, count, size=1000):
        for _ in range(count):
            self._sender.sendto(self.sent.to_bytes(4).ljust(size), self._receiver.getsockname())
            self.sent += 1

    def wait_for_all(self):
        wait_for(lambda: len(self.arrivals) >= self.sent, f"{self.sent} datagrams")

    def each_arrived_once(self):
        self.wait_for_all()
        time.sleep(0.3)  # for a duplicate to show itself
        return sorted(self.numbers) == list(range(self.sent))

    def _read(self):
        while self._open:
            try:
                data = self._receiver.recv(65535)
            except TimeoutError:
                continue
            self.arrivals.append((time.monotonic(), int.from_bytes(data[:4])))


class Shuttle:
    """Moves a mobile between gateways, but only while `until` or `run` is waiting."""

    def __init__(self, bus, gateways, stay=1.0, travel=0.3):
        self.stop = None  # the gateway that the mobile is at, if any
        self.round_trip = len(gateways) * (stay + travel)
        self._bus, self._gateways, self._stay = bus, gateways, stay
        self._leg = stay + travel
        self._began = time.monotonic()

    def until(self, condition, what="the condition", timeout=4 * TIMEOUT):
        def move_and_check():
            leg, since = divmod(time.monotonic() - self._began, self._leg)
            stop = self._gateways[int(leg) % len(self._gateways)] if since < self._stay else None
            if stop is not self.stop:
                for gateway, state in ((self.stop, "down"), (stop, "up")):
                    if gateway:
                        self._bus.set_link(gateway, state)
                self.stop = stop
            time.sleep(0.04)
            return condition()

        return wait_for(move_and_check, what, timeout)

    def run(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() >= end)


class Net:
    """A network of boxes that share one key. Closing it ends their processes and namespaces."""

    def __init__(self, folder, commands=BIN):
        self.folder = folder
        self.commands = commands
        self.boxes = []
        self.stack = ExitStack()
        keyfile.write_new_key(folder / "network.key")

    def new_namespace(self):
        return self.stack.enter_context(closing(Namespace()))

    def box(self, name, **settings):
        self.boxes.append(Box(self, name, settings))
        return self.boxes[-1]

    def machine(self, name):
        """Add a box that runs no daemon, and forwards IP packets."""
        box = self.box(name)
        self.boxes.remove(box)
        for key in ("net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"):
            box.sysctl(key, 1)
        return box

    def wire(self, one, other, mbit=None, up=True):
        """Join two boxes by a veth pair with no addresses. Unless `up`, `one`'s end is down."""
        one.namespace.wire(f"to-{other.name}", other.namespace, f"to-{one.name}")
        for here, there in ((one, other), (other, one)):
            if f"to-{there.name}" not in here.interfaces:
                here.interfaces.append(f"to-{there.name}")
            if mbit:
                here.namespace.shape(f"to-{there.name}", LinkProfile(mbit * 1e6 / 8))
            if up or here is other:
                here.set_link(there, "up")

    def lose(self, boxes, percent):
        """Drop `percent` of all frames, in both directions, on each hop of a row of boxes."""
        for one, other in pairwise(boxes):
            one.lose(other, percent)
            other.lose(one, percent)

    def contact(self):
        """Add a mobile and a gateway that are in contact, and return them."""
        bus, gateway = self.box("bus", role="mobile"), self.box("gw", role="gateway")
        self.wire(bus, gateway)
        return bus, gateway

    def line(self, names, mbit=None):
        boxes = [self.box(name) for name in names]
        for one, other in pairwise(boxes):
            self.wire(one, other, mbit)
        return boxes

    def bus_between(self, one, other):
        """Add two gateways, and between them a mobile that is in contact with both."""
        first, bus, last = self.line([one, "bus", other])
        bus.settings["role"] = "mobile"
        for box in (first, last):
            box.settings |= {"role": "gateway", "cluster": box.name}
        return first, bus, last

    def diamond(self, mbit=None):
        source, upper, sink = self.line(["source", "upper", "sink"], mbit)
        lower = self.box("lower")
        self.wire(source, lower, mbit)
        self.wire(lower, sink, mbit)
        return source, upper, lower, sink

    def ferry(self, mbit=None):
        """Add two clusters and a mobile, which is in contact with neither.

        Returns west, its gateway, the mobile, east's gateway, and east.
        """
        west, east = self.box("west", cluster="west"), self.box("east", cluster="east")
        west_gw = self.box("west-gw", cluster="west", role="gateway")
        east_gw = self.box("east-gw", cluster="east", role="gateway")
        bus = self.box("bus", role="mobile")
        for node, gateway in ((west, west_gw), (east, east_gw)):
            self.wire(node, gateway)
            self.wire(bus, gateway, mbit, up=False)
        return west, west_gw, bus, east_gw, east

    def start(self, connected=True):
        for box in self.boxes:
            box.start()
        for box in self.boxes:
            box.wait_until_ready()
        if connected:
            wait_for(lambda: all(a.reaches(b) for a in self.boxes for b in self.boxes), "routes")

    def file(self, name, size):
        """Write a file of `size` random bytes, seeded by its name, and return its path."""
        path, rng = self.folder / "files" / name, random.Random(ascii(name))
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            for start in range(0, size, 1 << 24):
                file.write(rng.randbytes(min(size - start, 1 << 24)))
        return path

    def stream(self, source, destination):
        return Stream(self, source, destination)

    def close(self):
        self.stack.close()

"""A station's daily work on real daemons: storms of syncs and of messages, and MQTT brokers."""

import json
import random
import shutil
import subprocess
import threading
import time
from collections import Counter
from contextlib import suppress
from itertools import pairwise

from support.folders import Editor, snapshot

from .daemons import BIN, Shuttle, wait_for


class Station:
    """A hut and a base, which are gateways, and a bus that shuttles between them."""

    def __init__(self, net, stay=0.8, travel=0.2):
        self.net = net
        self.hut, self.base = (net.box(n, cluster=n, role="gateway") for n in ("hut", "base"))
        self.bus = net.box("bus", role="mobile")
        for gateway in (self.hut, self.base):
            net.wire(self.bus, gateway, up=False)
        net.start(connected=False)
        self.shuttle = Shuttle(self.bus, [self.base, self.hut], stay, travel)
        self.shuttle.until(lambda: self.hut.reaches(self.base), "a route to base")

    def finish(self, process):
        """Keep the bus going until a command has ended, and return its status."""
        self.shuttle.until(lambda: process.poll() is not None, f"{process.args} to end")
        return process.returncode


def start(box, command, *arguments, **options):
    """Start `ferry COMMAND` for a box, in its namespace."""
    return box.spawn(BIN / "ferry", command, "-c", box.file, *arguments, **options)


def bounce(box, *, wipes=False):
    box.kill()
    if wipes:
        shutil.rmtree(box.state)
    box.start()


def sync_storm(station, seed, steps):
    """Edit a folder that is synced, while daemons and `ferry sync` are killed, and the bus and the
    base are each wiped. A reader checks every file that it finds. Returns what has happened."""
    hut, base, rng, counts = station.hut, station.base, random.Random(seed), Counter()
    (source := station.net.folder / "logs").mkdir()
    editor, replica = Editor(rng, source), base.state / "synced/hut/logs"
    command = ("sync", source, "--to", "base", "--delete")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    is_over, torn = threading.Event(), []

    def read():
        while not is_over.wait(0.02):
            with suppress(OSError):  # it has been renamed, or the base has been wiped
                for path in filter(type(replica).is_file, (base.state / "synced").rglob("*")):
                    counts["reads"] += 1
                    if path.read_bytes() not in editor.versions:
                        torn.append(path)

    (reader := threading.Thread(target=read)).start()
    station.net.stack.callback(reader.join)
    station.net.stack.callback(is_over.set)
    wipes = dict(zip(rng.sample(range(steps // 3, steps), 2), (station.bus, base), strict=True))
    for step in range(steps):
        for _ in range(rng.randint(1, 5)):
            editor.edit()
            counts["edits"] += 1
        sync = start(hut, *command, **quiet)
        station.shuttle.run(rng.uniform(0.05, 0.6))
        victim = wipes.get(step) or rng.choice([*station.net.boxes, sync, None])
        if victim is sync:
            sync.kill()
        elif victim:
            bounce(victim, wipes=step in wipes)
        counts["kills"] += bool(victim)
        station.finish(sync)
    hut.wait_until_ready()
    assert station.finish(start(hut, *command, "--wait", **quiet)) == 0
    assert snapshot(replica) == snapshot(source)
    assert not torn
    return counts


def message_storm(station, seed, count, kills):
    """Post numbered messages, while each daemon and the listener are killed `kills` times. Returns
    how many messages the listeners printed twice."""
    hut, base, rng = station.hut, station.base, random.Random(seed)
    log = station.net.stack.enter_context((path := station.net.folder / "heard").open("a"))

    def listen():
        base.wait_until_ready()
        wait_for(lambda: not base.status()["listeners"], "the last listener to go")
        quiet = {"stdout": log, "stderr": subprocess.DEVNULL}
        process = start(base, "listen", "--topic", "n", "--json", **quiet)
        wait_for(lambda: base.status()["listeners"], "the listener")
        return process

    def heard():
        return list(map(json.loads, path.read_text().split("\n")[:-1]))

    options = ("--to", "base", "--topic", "n", "--lines", "-")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    poster, listener = start(hut, "post", *options, **pipes), listen()
    print(0, file=poster.stdin, flush=True)
    station.shuttle.until(heard, "the first message")
    victims = rng.sample([*station.net.boxes, None] * kills, 4 * kills)
    for number, victim in enumerate(victims):
        first, stop = (1 + n * (count - 1) // len(victims) for n in (number, number + 1))
        poster.stdin.writelines(f"{each}\n" for each in range(first, stop))
        poster.stdin.flush()
        station.shuttle.run(rng.uniform(0.05, 1.0))
        if victim:
            bounce(victim)
        else:
            listener.kill()
            listener.wait()
            listener = listen()
    poster.stdin.close()
    assert station.finish(poster) == 0
    hut.wait_until_ready()
    base.wait_until_ready()
    checked_at = 0.0

    def is_complete():
        nonlocal checked_at
        if time.monotonic() < checked_at + 0.5:
            return False
        checked_at = time.monotonic()
        return heard()[-1]["text"] == str(count - 1)

    station.shuttle.until(is_complete, "the last message", timeout=600)
    lines = heard()
    repeats = [new for old, new in pairwise(lines) if new["id"] == old["id"]]
    assert [each["text"] for each in lines if each not in repeats] == list(map(str, range(count)))
    assert len(repeats) <= kills
    assert all(each["attempt"] > 1 for each in repeats)
    return len(repeats)


class Mosquitto:
    """A broker on a box's loopback, set up as the manual says."""

    def __init__(self, net, box, *settings):
        self.box = box
        (folder := net.folder / f"{box.name}.mqtt").mkdir()
        self._file = folder / "mosquitto.conf"
        lines = [
            "user root",
            "listener 1883 127.0.0.1",
            "persistence true",
            "max_queued_messages 0",
        ]
        lines += [f"persistence_location {folder}/", *(settings or ["allow_anonymous true"])]
        self._file.write_text("\n".join(lines) + "\n")
        box.namespace.set_link("lo", state="up")
        self.start()

    def start(self):
        self.process = self.box.spawn("mosquitto", "-c", self._file, stderr=subprocess.DEVNULL)
        wait_for(lambda: ":1883" in self.box.run("ss", "-Hltn").stdout, "mosquitto")

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def publish(self, topic, text, *options):
        self.box.run("mosquitto_pub", "-q", 1, "-t", topic, "-m", text, *options)

    def subscribe(self, topic, form="%t %p"):
        """Start a subscriber with a persistent session. Returns a function that gives its lines."""
        session = (
            "mosquitto_sub",
            "-V",
            5,
            "-q",
            1,
            "-c",
            "-x",
            9999,
            "-i",
            f"sub-{topic}",
            "-t",
            topic,
        )
        self.box.run(*session, "-E")
        path = self._file.with_name(f"heard-{len(list(self._file.parent.iterdir()))}")
        with path.open("w") as log:
            self.box.spawn(*session, "-F", form, stdout=log)
        return lambda: path.read_text().splitlines()

    def bridge(self, *options):
        """Start `ferry mqtt`, and wait until it has subscribed."""
        path = self._file.with_name("bridge.log")
        with path.open("w") as log:
            process = start(self.box, "mqtt", *options, stderr=log)
        wait_for(
            lambda: "connected" in path.read_text() or process.poll() is not None, "the bridge"
        )
        process.log = path.read_text
        return process

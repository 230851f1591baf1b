"""Synced folders without daemons: a real source and replica, with the mail between them in hand."""

import os
import shutil
from collections import deque
from contextlib import ExitStack

from ferryd.sync.formats.report import report_topic
from ferryd.sync.formats.update import UpdateFile
from ferryd.sync.replica.replica import Replicas
from ferryd.sync.source.source import Source
from ferryd.sync.source.update_sender import Options

from . import contents


def snapshot(folder):
    """Each file's content and time, and None for each folder, by relative path."""
    return {
        str(path.relative_to(folder)): None
        if path.is_dir()
        else (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
    }


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def append(path, content):
    with path.open("ab") as file:
        file.write(content)


class Pair:
    """The folder `logs` at hut, and its replica at base. It is its own source's courier."""

    def __init__(self, folder, old_versions_bytes=10**9):
        self.source, self.home, self.base = folder / "logs", folder / "hut", folder / "base"
        self.replica = self.base / "synced/hut/logs"
        for each in (self.source, self.home, self.base):
            each.mkdir()
        self.updates = deque()  # on their way
        self.reports = deque()  # of (topic, body), likewise
        self.mailbox = deque()  # the reports that have reached the source
        self.sent_bytes, self.largest, self.options = 0, 10**9, {}
        self.replicas = Replicas(self.base, old_versions_bytes)
        self._keys = set()
        self._spool = folder / "spool"
        self._spool.mkdir()

    def max_bytes(self):
        return self.largest

    def send(self, update, key):
        if key not in self._keys:
            self._keys.add(key)
            self.updates.append(update.read())
            self.sent_bytes += len(self.updates[-1])
        return key

    def is_under_way(self, transfer):
        return bool(self.updates)

    def receive(self, topic):
        for each in [each for each in self.mailbox if each[0] == topic]:
            yield each[1]
            self.mailbox.remove(each)

    def run(self, checks=True, **options):
        """Make a pass at the source. Returns its outcome."""
        source = Source(self.home, self.source, b"logs", "base", Options(**self.options | options))
        return source.run(self, checks=checks)

    def deliver(self, count=1000):
        """Apply up to `count` of the first updates, as one arrival. Returns what became of them."""
        results = []
        while count and self.updates:
            with ExitStack() as stack:
                files = []
                for number, content in enumerate(list(self.updates)[: min(count, 64)]):
                    (path := self._spool / str(number)).write_bytes(content)
                    files.append(UpdateFile(stack.enter_context(path.open("rb")).fileno()))
                results.append(applied := self.replicas.apply("hut", files[0].read(), files))
            if applied.report:
                self.reports.append((report_topic(applied.update.source), applied.report.encode()))
            for _ in range(applied.updates):
                self.updates.popleft()
            count -= applied.updates
        return results

    def answer(self):
        self.mailbox += self.reports
        self.reports.clear()

    def sync(self, **options):
        """One round trip. Returns the bytes of its updates."""
        before = self.sent_bytes
        self.run(**options)
        self.deliver()
        self.answer()
        return self.sent_bytes - before

    def kept(self):
        """The content of each kept copy, by reason and path."""
        found = {}
        for folder in sorted(self.base.glob("kept/hut/logs/*")):
            for name, each in snapshot(folder).items():
                if each:
                    found.setdefault((folder.name.split("-")[1], name), []).append(each[0])
        return found

    def is_equal(self):
        return self.replica.is_dir() and snapshot(self.replica) == snapshot(self.source)

    def wipe_base(self):
        shutil.rmtree(self.base)
        self.base.mkdir()


class Editor:
    """Makes random changes to a folder, and remembers every version that a file has had."""

    NAMES = ("a", "b", "c", "d.csv", "é f")

    def __init__(self, rng, folder):
        self.rng, self.folder = rng, folder
        self.versions = {b""}

    def _new_path(self):
        return self.folder.joinpath(*self.rng.choices(self.NAMES, k=self.rng.randint(1, 3)))

    def _content(self):
        make = self.rng.choice((contents.noise, contents.noisy_csv))
        return make(self.rng.choice((0, 30, 3000, 60_000)), self.rng.random())

    def _put(self, path, content):
        """Replace a file in one step, so that the source never reads a part of it."""
        self.versions.add(content)
        write(draft := self.folder.parent / "draft", content)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.replace(path)

    def edit(self):
        rng = self.rng
        paths = sorted(self.folder.rglob("*"))
        files = [each for each in paths if each.is_file()]
        file, other = rng.choices(files, k=2) if files else (None, None)
        try:
            match rng.randrange(10) if files else 0:
                case 0 | 1:
                    self._put(self._new_path(), self._content())
                case 2 | 3:
                    self._put(file, file.read_bytes() + self._content())
                case 4:
                    at = rng.randint(0, len(old := file.read_bytes()))
                    self._put(file, old[:at] + self._content()[:99] + old[at + rng.randrange(99) :])
                case 5:
                    rng.choice(paths).rename(self._new_path())
                case 6:
                    one, two = file.read_bytes(), other.read_bytes()
                    self._put(file, two)
                    self._put(other, one)
                case 7:
                    shutil.rmtree(path) if (path := rng.choice(paths)).is_dir() else path.unlink()
                case 8:
                    self._new_path().mkdir(parents=True, exist_ok=True)
                case _:
                    os.utime(file, (rng.randrange(10**9),) * 2)
        except OSError:  # a file was in the way of a folder, or the reverse
            pass

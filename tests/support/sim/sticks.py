"""A stick in memory, and its calls at simulated hosts."""

import errno
import math
from collections import defaultdict

from ferryd.stick.loading import Memory
from ferryd.stick.visit import visit


class Stick:
    """With `steps_left` set, it is pulled out at that operation, and a write is then torn."""

    def __init__(self, world, size=10**9, files=()):
        self.files = dict(files)
        self.size = size
        self.steps_left = math.inf
        self.is_read_only = False
        self._world = world

    def copy(self):
        return Stick(self._world, self.size, self.files)

    def call_at(self, host):
        """Returns the report, or None if the stick was pulled out."""
        memories = vars(self._world).setdefault("stick_memories", defaultdict(Memory))
        try:
            return visit(_Site(self._world, host), self, memories[host.node])
        except OSError:
            if self.steps_left >= 0 and not self.is_read_only:
                raise
            return None
        finally:
            self.steps_left = math.inf

    def walk(self, *hosts):
        """Call at each host in turn, and return the last report."""
        for host in hosts:
            report = self.call_at(host)
            self._world.run(2)
        return report

    def _step(self, *, writes=False):
        self.steps_left -= 1
        if self.steps_left < 0 or (writes and self.is_read_only):
            raise OSError(errno.EIO, "the stick is gone")

    def names(self):
        self._step()
        return sorted(self.files)

    def read(self, name, count):
        self._step()
        return self.files[name][:count], len(self.files[name])

    def write(self, name, data):
        if len(data) > self._free():
            return False
        if not self.steps_left:
            self.files[name] = data[: self._world.random.randrange(len(data) + 1)]
        self._step(writes=True)
        self.files[name] = data
        return True

    def remove(self, name):
        self._step(writes=True)
        del self.files[name]

    def room(self):
        self._step()
        return self._free()

    def _free(self):
        return max(self.size - sum(map(len, self.files.values())), 0)


class _Site:
    def __init__(self, world, host):
        self._world, self._host = world, host
        self.pause = world.run

    def node(self, job):
        result = job(self._host._wake_node().stick_stop, self._host.clock)
        self._world.run(0)
        return result

    def store(self, job, *arguments):
        result = job(self._host.store, self._host.clock, *arguments)
        self._host._store_changed()
        self._world.run(0.02)
        return result

    def show(self, step, done, total):
        pass

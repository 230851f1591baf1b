"""A node on a kernel of its own, whose power can be cut: Debian's User-mode Linux.

It sees this machine's files, read-only but for the test's folder, and has disks that are image
files. Killing it loses all that its kernel has not yet written to them. Its one neighbour runs on
this machine, at the other end of a TAP device, and so outlives the cut.
"""

import fcntl
import json
import platform
import re
import shlex
import subprocess
import threading
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from queue import Empty, SimpleQueue

from support.netns.daemons import wait_for

from .debian import unpacked

STATE = "/run/state"
"""The guest's `state_dir`."""
TIMEOUT = 180
"""The limit on a wait, in seconds. Each of a guest's system calls costs several on the host."""

_INIT = Path(__file__).with_name("guest-init")
_PACKAGES = "user-mode-linux kmod dosfstools e2fsprogs exfatprogs exfat-fuse nfs-kernel-server"


@cache
def tools():
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    return unpacked("hosts/guest", suite, "amd64", *_PACKAGES.split())


class Guest:
    def __init__(self, net):
        self.name = "guest"
        self.peer = net.box("peer")
        self._box = net.box(self.name, state_dir=STATE, control="/run/ferryd.sock")
        self._box.interfaces, self.peer.interfaces = ["vec0"], ["to-guest"]
        self._box.write_file()
        self._box.log_file.touch()
        self._folder = net.folder
        self._images = []
        self._numbers = count()
        self._kernel = None
        self._statuses = SimpleQueue()
        net.stack.callback(self.cut_power)

        self.peer.run("ip", "tuntap", "add", "to-guest", "mode", "tap")
        self.peer.sysctl("net.ipv6.conf.to-guest.accept_dad", 0)
        self.peer.set_link(self, "up")
        self.peer.start()
        self.peer.wait_until_ready()

    def add_disk(self, size):
        """Add a blank disk, which appears at the next boot. Returns the path of its device."""
        letter = "abcd"[len(self._images)]
        self._images.append(self._folder / f"ubd{letter}")
        with self._images[-1].open("wb") as image:
            image.truncate(size)
        return f"/dev/ubd{letter}"

    def boot(self):
        # User-mode Linux is several processes. In a PID namespace, killing the first ends them all.
        command = ["unshare", "--pid", "--kill-child"]
        command += [tools() / "usr/bin/linux.uml", "mem=384M", "quiet", f"uml_dir={self._folder}"]
        command += ["rootfstype=hostfs", "ro", f"init={_INIT}", "con=null", "con0=fd:0,fd:1"]
        command += [f"{image.name}={image}" for image in self._images]
        command += ["vec0:transport=tap,ifname=to-guest,mac=02:00:00:00:00:01,gro=0"]
        command += [f"TOOLS={tools()}", f"SHARED={self._folder}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self._kernel = self.peer.spawn(*command, **pipes, errors="replace")
        self._statuses = SimpleQueue()
        console = (self._kernel.stdout, self._statuses)
        threading.Thread(target=_read_console, args=console, daemon=True).start()
        self._next_status("the boot")

    def cut_power(self):
        if self._kernel:
            self._kernel.kill()
            self._kernel.wait()
            self._kernel = None
            for image in self._images:
                with image.open("r+b") as file:
                    fcntl.lockf(
                        file, fcntl.LOCK_EX
                    )  # waits until the kernel's processes have ended

    def run(self, script, check=True):
        """Run lines of bash, up to the first that fails. Returns their output."""
        file = self._folder / f"script-{next(self._numbers)}"
        file.write_text(script)
        print(file, file=self._kernel.stdin, flush=True)
        status = self._next_status(script)
        output = file.with_suffix(".out").read_text(errors="replace")
        assert not (check and status), f"{script}: {output}"
        return output

    def start(self):
        """Start the guest's daemon."""
        ferryd, log = _words(self._box.commands / "ferryd"), _words(self._box.log_file)
        self.run(f"""
            {ferryd} -c {_words(self._box.file)} >>{log} 2>&1 &
            until [ -S /run/ferryd.sock ]; do
                kill -0 $! || {{ tail -n 3 {log}; exit 1; }}
                sleep 0.3
            done
        """)

    def ferry(self, command, *arguments, check=True):
        ferry = self._box.commands / "ferry"
        return self.run(_words(ferry, command, "-c", self._box.file, *arguments), check)

    def status(self):
        return json.loads(self.ferry("status", "--json"))

    def transfers(self):
        return json.loads(self.ferry("transfers", "--json"))["transfers"]

    def inbox(self):
        """Return each file's SHA-256, or None if it cannot be read, by its path from the inbox."""
        inbox = f"cd {STATE}/inbox; find . -type f"
        names = re.findall(r"^\./(.*)", self.run(inbox, check=False), re.MULTILINE)
        sums = self.run(f"{inbox} -exec sha256sum {{}} +", check=False)
        digests = re.findall(r"^(\w{64})  \./(.*)", sums, re.MULTILINE)
        return dict.fromkeys(names) | {name: digest for digest, name in digests}

    def wait_for_link(self):
        wait_for(lambda: self.name in self.peer.neighbours(), "the guest's link", TIMEOUT)

    @property
    def log(self):
        return self._box.log

    def _next_status(self, what):
        try:
            status = self._statuses.get(timeout=TIMEOUT)
        except Empty:
            raise AssertionError(f"gave up waiting for {what}") from None
        assert status is not None, f"the guest's kernel ended during {what}"
        return status


def _words(*words):
    return shlex.join(map(str, words))


def _read_console(console, statuses):
    with suppress(ValueError):  # the test is over, and has closed the console
        for line in console:
            if status := re.search(r"^status (\d+)", line):
                statuses.put(int(status[1]))
            else:
                print("console:", line.rstrip())
    statuses.put(None)

"""Mounts that only one daemon sees, and that end with it."""

import shlex
from pathlib import Path


def mount_for(box, below, options="", kind="tmpfs"):
    """Have the daemon start with a new file system mounted on `below`, within its state folder.

    Returns a function that gives the path by which the test can reach that mount.
    """
    folder = box.state / below
    folder.mkdir(parents=True, exist_ok=True)
    mount = shlex.join(["mount", "-t", kind, "-o", options or "defaults", "disk", str(folder)])
    box.wrapper = ["unshare", "--mount", "sh", "-c", f'{mount} && exec "$0" "$@"']
    return lambda: Path(f"/proc/{box.daemon.pid}/root{folder}")

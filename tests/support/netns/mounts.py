"""Mounts that only one daemon sees, and that end with it."""

import shlex
from pathlib import Path


def mount_for(box, below, options="", kind="tmpfs"):
    """A new file system on a folder of the state folder. Returns a function for where we see it."""
    folder = box.state / below
    folder.mkdir(parents=True, exist_ok=True)
    mount = shlex.join(["mount", "-t", kind, "-o", options or "defaults", "disk", str(folder)])
    box.wrapper = ["unshare", "--mount", "sh", "-c", f'{mount} && exec "$0" "$@"']
    return lambda: Path(f"/proc/{box.daemon.pid}/root{folder}")

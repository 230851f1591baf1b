"""Which file system a file is on, and what that kind promises."""

from contextlib import suppress
from pathlib import Path

_ATOMIC_RENAME = frozenset(
    {"bcachefs", "btrfs", "ext3", "ext4", "f2fs", "nfs", "nfs4", "overlay", "tmpfs", "ubifs"}
    | {"xfs", "zfs"}
)
"""After a power cut, a renamed file is whole and has one of its two names. Any other kind is taken
to be like FAT, where it may have both names, neither, or the new one with no content."""

_SHARED = frozenset(
    {"9p", "ceph", "cifs", "fuse.glusterfs", "fuse.rclone", "fuse.sshfs", "nfs", "nfs4", "smb3"}
    | {"vboxsf", "virtiofs"}
)
"""Other machines write to these, and this kernel does not know which files they have open."""


def renames_atomically(descriptor: int) -> bool:
    return _kind(descriptor) in _ATOMIC_RENAME


def is_shared(descriptor: int) -> bool:
    return _kind(descriptor) in _SHARED


def _kind(descriptor: int) -> str:
    """As `mount` names it; empty if /proc does not tell. See proc_pid_mountinfo(5)."""
    with suppress(OSError, ValueError):
        facts = Path(f"/proc/self/fdinfo/{descriptor}").read_bytes().split()
        mount = facts[facts.index(b"mnt_id:") + 1]
        for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n"):
            if (fields := line.split(b" "))[0] == mount:
                return fields[fields.index(b"-") + 1].decode()
    return ""

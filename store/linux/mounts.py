"""Finds the type of file system that a file is on, and what that type guarantees."""

from contextlib import suppress
from pathlib import Path

_ATOMIC_RENAME = frozenset(
    {"bcachefs", "btrfs", "ext3", "ext4", "f2fs", "nfs", "nfs4", "overlay", "tmpfs", "ubifs"}
    | {"xfs", "zfs"}
)
"""File systems on which a renamed file is complete and has exactly one name after a power cut. Any
other is treated like FAT, where it may have both names, neither, or the new one and no data."""

_SHARED = frozenset(
    {"9p", "ceph", "cifs", "fuse.glusterfs", "fuse.rclone", "fuse.sshfs", "nfs", "nfs4", "smb3"}
    | {"vboxsf", "virtiofs"}
)
"""File systems that other machines write to. This kernel cannot see which files they have open."""


def renames_atomically(descriptor: int) -> bool:
    return _file_system_type(descriptor) in _ATOMIC_RENAME


def is_shared(descriptor: int) -> bool:
    return _file_system_type(descriptor) in _SHARED


def _file_system_type(descriptor: int) -> str:
    """Return the type as `mount` names it, or "" if it is unknown. See proc_pid_mountinfo(5)."""
    with suppress(OSError, ValueError):
        fdinfo = Path(f"/proc/self/fdinfo/{descriptor}").read_bytes().split()
        mount_id = fdinfo[fdinfo.index(b"mnt_id:") + 1]
        for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n"):
            if (fields := line.split(b" "))[0] == mount_id:
                return fields[fields.index(b"-") + 1].decode()
    return ""

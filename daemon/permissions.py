"""Unix permissions: who may use the control socket, and which outbox files are safe to send.

The *outbox* is the folder in which users put files for the daemon to send.
"""

import grp
import os
import pwd
import stat
import struct
from contextlib import suppress
from pathlib import Path

from ferryd.store.linux import posix

from .common.errors import BadInputError, FerryError
from .control_client import DEFAULT_GROUP
from .telemetry.log import log

# From linux/posix_acl_xattr.h and linux/posix_acl.h.
_ACL_VERSION = struct.pack("<I", 2)  # POSIX_ACL_XATTR_VERSION, which precedes the entries
_ACL_ENTRY = struct.Struct("<HHI")  # posix_acl_xattr_entry: tag, permissions, id
_OWNER = 0x01  # ACL_USER_OBJ
_OWNING_GROUP = 0x04  # ACL_GROUP_OBJ
_GROUP = 0x08  # ACL_GROUP: the group that the entry's id names
_MASK = 0x10  # ACL_MASK
_OTHERS = 0x20  # ACL_OTHER
_NO_ID = 0xFFFFFFFF  # ACL_UNDEFINED_ID


def group_id(group: str | None) -> int | None:
    """Return the gid of `group`. If no group is given, return the gid of DEFAULT_GROUP, or None if
    the host has no such group."""
    try:
        return grp.getgrnam(group or DEFAULT_GROUP).gr_gid
    except KeyError:
        if group:
            raise BadInputError(f"'control_group' is {group}, but there is no such group") from None
        return None


def share_socket(path: str, group: str | None) -> None:
    """Let a group use the socket. Failure is an error only if the node file named the group."""
    if (gid := group_id(group)) is None:
        return
    try:
        os.chown(path, -1, gid, follow_symlinks=False)
    except OSError as error:
        if group:
            raise FerryError(
                f"cannot give the control socket to group {group} ({error.strerror}); the "
                "daemon's user must be a member of its 'control_group'"
            ) from None
        if gid in (os.getegid(), *os.getgroups()):
            log.warning("group %s cannot use the control socket: %s", DEFAULT_GROUP, error.strerror)
    else:
        Path(path).chmod(0o660)


def keep_group_access(folder: Path) -> None:
    """If a new folder is group-writable, set a default ACL so that its future contents are too.

    Otherwise a group member's umask could stop the daemon from removing files from the outbox once
    it has accepted them for sending.
    """
    info = folder.stat()
    if info.st_mode & stat.S_IWGRP:
        entries = [
            (_OWNER, 7, _NO_ID),
            (_OWNING_GROUP, 0, _NO_ID),
            (_GROUP, 7, info.st_gid),
            (_MASK, 7, _NO_ID),
            (_OTHERS, 5, _NO_ID),
        ]
        acl = _ACL_VERSION + b"".join(_ACL_ENTRY.pack(*entry) for entry in entries)
        with suppress(OSError):  # the file system may not support ACLs
            os.setxattr(folder, "system.posix_acl_default", acl)


def make_shared_folder(folder: Path, gid: int | None) -> None:
    """Make a folder in which each member of the group can keep a private one, as in /tmp."""
    with suppress(OSError):  # whoever needs it will be told of the error
        if posix.make_folder(folder, 0o700) and gid is not None:
            os.chown(folder, -1, gid)
            folder.chmod(0o1770)


def may_be_smuggled(file: os.stat_result, folders: list[os.stat_result]) -> bool:
    """Could a user who cannot read `file` have linked or moved it below `folders`?

    Sending such a file would disclose it. A file that an ordinary user owns, and that has no other
    hard link, is assumed to have been put there by its owner.
    """
    trusted = (0, os.geteuid())
    if file.st_mode & stat.S_IROTH or (file.st_uid not in trusted and file.st_nlink == 1):
        return False
    for folder in folders:
        reads_as_group = file.st_mode & stat.S_IRGRP and file.st_gid == folder.st_gid
        is_group_writable = folder.st_mode & stat.S_IWGRP
        if (
            folder.st_mode & stat.S_IWOTH
            or (is_group_writable and not (reads_as_group or _is_own_group(folder.st_gid)))
            or (folder.st_uid not in (*trusted, file.st_uid) and not reads_as_group)
        ):
            return True
    return False


def _is_own_group(gid: int) -> bool:
    """Is this the private group of the daemon's user? Many systems give each user such a group, and
    make new folders writable by it. That is harmless, since the group has no other member."""
    with suppress(KeyError):
        group, user = grp.getgrgid(gid), pwd.getpwuid(os.geteuid()).pw_name
        return group.gr_name == user != DEFAULT_GROUP and set(group.gr_mem) <= {user}
    return False

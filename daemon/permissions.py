"""What the daemon shares with the other users of its machine, and what it keeps from them."""

import grp
import os
import pwd
import stat
import struct
from contextlib import suppress
from pathlib import Path

from .common.errors import BadInputError, FerryError
from .control_client import DEFAULT_GROUP
from .telemetry.log import log

# From linux/posix_acl_xattr.h and linux/posix_acl.h: a version, then rows of tag, permissions, id.
_ACL_ROW = struct.Struct("<HHI")
_ACL_VERSION = struct.pack("<I", 2)
_OWNER, _OWNING_GROUP, _GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x08, 0x10, 0x20
_NO_ID = 0xFFFFFFFF


def group_id(group: str | None) -> int | None:
    """Of the named group; or else of the usual one, if that exists."""
    try:
        return grp.getgrnam(group or DEFAULT_GROUP).gr_gid
    except KeyError:
        if group:
            raise BadInputError(f"'control_group' is {group}, but there is no such group") from None
        return None


def share_socket(path: str, group: str | None) -> None:
    """With the usual group only if we may."""
    if (number := group_id(group)) is None:
        return
    try:
        os.chown(path, -1, number, follow_symlinks=False)
    except OSError as error:
        if group:
            raise FerryError(
                f"cannot give the control socket to group {group} ({error.strerror}); the "
                "daemon's user must be a member of its 'control_group'"
            ) from None
        if number in (os.getegid(), *os.getgroups()):
            log.warning("group %s cannot use the control socket: %s", DEFAULT_GROUP, error.strerror)
    else:
        Path(path).chmod(0o660)


def keep_group_access(folder: Path) -> None:
    """If its group may write a new folder, let that hold for all that members put below it.

    Else a member's umask would keep the daemon from removing the files that it has taken.
    """
    seen = folder.stat()
    if seen.st_mode & stat.S_IWGRP:
        rows = [
            (_OWNER, 7, _NO_ID),
            (_OWNING_GROUP, 0, _NO_ID),
            (_GROUP, 7, seen.st_gid),
            (_MASK, 7, _NO_ID),
            (_OTHERS, 5, _NO_ID),
        ]
        acl = _ACL_VERSION + b"".join(_ACL_ROW.pack(*row) for row in rows)
        with suppress(OSError):  # a file system without ACLs
            os.setxattr(folder, "system.posix_acl_default", acl)


def may_be_smuggled(file: os.stat_result, folders: list[os.stat_result]) -> bool:
    """Could a user who cannot read this file have linked or moved it into the last folder?

    An ordinary user's own file with a single name is taken to be there by that user's will.
    """
    trusted = (0, os.geteuid())
    if file.st_mode & stat.S_IROTH or (file.st_uid not in trusted and file.st_nlink == 1):
        return False
    for folder in folders:
        reads_as_group = file.st_mode & stat.S_IRGRP and file.st_gid == folder.st_gid
        if (
            folder.st_mode & stat.S_IWOTH
            or (folder.st_mode & stat.S_IWGRP and not (reads_as_group or _is_ours(folder.st_gid)))
            or (folder.st_uid not in (*trusted, file.st_uid) and not reads_as_group)
        ):
            return True
    return False


def _is_ours(number: int) -> bool:
    """Many systems give each user a group to itself, and a umask that lets that write."""
    with suppress(KeyError):
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid()).pw_name
        return group.gr_name == user != DEFAULT_GROUP and set(group.gr_mem) <= {user}
    return False

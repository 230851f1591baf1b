"""Maps disk errors to a `Cause` and its text, so that sender and receiver report the same words."""

import errno

from ferryd.protocol.wire.parcel import Cause

TEXTS: dict[int, str] = {
    Cause.NO_SPACE: "the disk has no room for it",
    Cause.NO_INODES: "the disk has no free inodes",
    Cause.DISK_QUOTA: "the disk quota of the daemon's user is used up",
    Cause.TOO_LARGE: "it is too large for the file system, or for the daemon's limit on file size",
    Cause.TOO_MANY: "too many files are arriving at once",
    Cause.READ_ONLY: "the disk is mounted read-only",
    Cause.NO_PERMISSION: "the daemon's user may not write there",
    Cause.IO_ERROR: "the disk reports an input/output error",
    Cause.CORRUPTED: "it keeps failing its digest, so a disk or memory may be faulty",
    Cause.DEAD_LINK: "the folder is a link that leads nowhere; is its disk mounted?",
    Cause.NOT_ACCEPTED: "the receiver's 'accept_from' leaves out its sender",
    Cause.ID_TAKEN: "another node has used its id; cancel it, and send it again",
}
"""The wording of each cause in status and the log. `Cause.OTHER` has none."""

_BY_ERRNO: dict[int | None, Cause] = {
    errno.ENOSPC: Cause.NO_SPACE,
    errno.EDQUOT: Cause.DISK_QUOTA,
    errno.EFBIG: Cause.TOO_LARGE,
    errno.EROFS: Cause.READ_ONLY,
    errno.EACCES: Cause.NO_PERMISSION,
    errno.EPERM: Cause.NO_PERMISSION,
    errno.EIO: Cause.IO_ERROR,
}
"""The cause that each system error stands for. Any other error is `Cause.OTHER`."""


class ExplainedError(OSError):
    """An OSError with a more exact cause than its errno, such as no free inodes behind ENOSPC."""

    def __init__(self, number: int, cause: Cause) -> None:
        super().__init__(number, TEXTS[cause])
        self.cause = cause


def cause_of(error: Exception) -> Cause:
    if isinstance(error, ExplainedError):
        return error.cause
    return _BY_ERRNO.get(getattr(error, "errno", None), Cause.OTHER)


def explain(error: Exception) -> str:
    """Describe a failed write to the user."""
    return TEXTS.get(cause_of(error)) or getattr(error, "strerror", None) or repr(error)

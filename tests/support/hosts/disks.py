"""File systems on a guest's disks, made and mounted with their defaults."""

from typing import NamedTuple

from .guest import STATE


class FileSystem(NamedTuple):
    make: str
    repair: str
    mount: str


FILE_SYSTEMS = {
    "ext4": FileSystem("mkfs.ext4 -q", "fsck.ext4 -p", "mount -t ext4"),
    "vfat": FileSystem("mkfs.vfat -F 32", "fsck.vfat -a", "mount -t vfat"),
    # exFAT runs through FUSE, since Debian's User-mode Linux has no driver for it.
    "exfat-fuse": FileSystem("mkfs.exfat", "fsck.exfat -p", "mount.exfat-fuse"),
}


class Disks:
    """Puts a guest's `state_dir` on a file system of type `kind`.

    If `folder` names a folder within it, only that folder is on `kind`, and the rest is on ext4.
    """

    def __init__(self, guest, kind, folder="state_dir", size=1 << 29):
        kinds = {STATE: kind}
        if folder != "state_dir":
            kinds = {STATE: "ext4", f"{STATE}/{folder}": kind}
        self._guest = guest
        self._mounts = [
            (FILE_SYSTEMS[each], guest.add_disk(size), mount_point)
            for mount_point, each in kinds.items()
        ]

    def make(self):
        for system, device, _ in self._mounts:
            self._guest.run(f"{system.make} {device}; sync")

    def mount(self, fsck=False):
        for system, device, mount_point in self._mounts:
            if fsck:  # fsck exits non-zero after a repair, and a user would try to mount anyway
                print(self._guest.run(f"{system.repair} {device}", check=False))
            self._guest.run(f"mkdir -p {mount_point}; {system.mount} {device} {mount_point}")

    def first_boot(self):
        self._guest.boot()
        self.make()
        self.mount()
        self._guest.start()

    def boot_again(self, fsck):
        self._guest.boot()
        self.mount(fsck)
        self._guest.start()

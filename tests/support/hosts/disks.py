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
    # Debian's User-mode Linux has no driver for it.
    "exfat-fuse": FileSystem("mkfs.exfat", "fsck.exfat -p", "mount.exfat-fuse"),
}


class Disks:
    """A guest's `state_dir` on one file system; or one of its folders, and the rest on ext4."""

    def __init__(self, guest, kind, folder="state_dir", size=1 << 29):
        kinds = {STATE: kind}
        if folder != "state_dir":
            kinds = {STATE: "ext4", f"{STATE}/{folder}": kind}
        self._guest = guest
        self._mounts = [
            (FILE_SYSTEMS[each], guest.add_disk(size), place) for place, each in kinds.items()
        ]

    def make(self):
        for system, device, _ in self._mounts:
            self._guest.run(f"{system.make} {device}; sync")

    def mount(self, fsck=False):
        for system, device, place in self._mounts:
            if fsck:  # its status tells of repairs, and a user would try the mount anyway
                print(self._guest.run(f"{system.repair} {device}", check=False))
            self._guest.run(f"mkdir -p {place}; {system.mount} {device} {place}")

    def first_boot(self):
        self._guest.boot()
        self.make()
        self.mount()
        self._guest.start()

    def boot_again(self, fsck):
        self._guest.boot()
        self.mount(fsck)
        self._guest.start()

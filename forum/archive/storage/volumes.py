"""Finds out whether a path is on a network file system, where SQLite's locks and shared memory do not work."""

import os
import re
import subprocess
import sys
from pathlib import Path

from django.db import connection

_MOUNT_TABLE = Path("/proc/self/mounts")
_NETWORK_TYPES = frozenset(
    {
        *("nfs", "nfs4", "cifs", "smb3", "smbfs", "afpfs", "webdav", "davfs", "afs", "ncpfs", "9p"),
        *("ceph", "ceph-fuse", "glusterfs", "lustre", "gpfs", "beegfs", "gfs2", "ocfs2", "juicefs", "mfs"),
        *("sshfs", "s3fs", "rclone", "gcsfuse", "blobfuse", "blobfuse2", "curlftpfs", "gvfsd-fuse"),
    }
)


def network_filesystem(path: Path | str) -> str:
    """Return the type of the network file system that holds the path, such as `nfs4`, or "" if it is on none."""
    real_path = Path(os.path.realpath(path))
    deepest_point = Path("/")
    deepest_type = ""
    for mount_point, filesystem_type in _mounts():
        # The deepest mount point counts, and of two at the same place the later.
        if real_path.is_relative_to(mount_point) and mount_point.is_relative_to(deepest_point):
            deepest_point = mount_point
            deepest_type = filesystem_type
    return deepest_type if deepest_type.removeprefix("fuse.") in _NETWORK_TYPES else ""


def database_warning() -> str:
    """Return a warning if our database is SQLite on a network file system, or else ""."""
    if connection.vendor != "sqlite":
        return ""
    filesystem_type = network_filesystem(connection.settings_dict["NAME"])
    if not filesystem_type:
        return ""
    return (
        f"The SQLite database is on a network file system ({filesystem_type}), which can damage it: "
        "move it to a local disk, or use PostgreSQL."
    )


def _mounts() -> list[tuple[Path, str]]:
    """Return each mount point with its type, in the order of mounting, or none if the system does not say."""
    try:
        if sys.platform == "linux":
            # Each line reads "device /path type options".
            rows = [line.split(b" ") for line in _MOUNT_TABLE.read_bytes().splitlines()]
            return [(_unescaped(row[1]), os.fsdecode(row[2])) for row in rows]
        # On macOS and the BSDs, each line reads "device on /path (type, options)".
        listing = subprocess.run(["/sbin/mount"], capture_output=True, timeout=10).stdout
        return [(Path(point), name) for point, name in re.findall(r" on (.+) \(([\w.]+)", os.fsdecode(listing))]
    except (OSError, subprocess.TimeoutExpired):
        return []


def _unescaped(mount_point: bytes) -> Path:
    """Decode the octal escapes that Linux writes for spaces and backslashes."""
    return Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda escape: bytes([int(escape[1], 8)]), mount_point)))

"""File locks, which the system frees when their holder dies.

On Linux they are fcntl locks of the open file. Unlike flock, those hold across nodes on GPFS.
"""

import errno
import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastnet._storage import files

_OPEN_FILE_LOCKS = hasattr(fcntl, "F_OFD_SETLK")
_WHOLE_FILE = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)


@contextmanager
def locked(path: Path, *, wait: bool = False) -> Iterator[bool]:
    """Yield whether the lock was had."""
    with files.explaining(path.parent):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        with files.explaining(path.parent):
            had = _take(descriptor, wait)
        yield had
    finally:
        os.close(descriptor)


def is_held(path: Path) -> bool:
    """Needs no right to write, and creates nothing."""
    try:
        with open(path, "rb") as file:
            if not _OPEN_FILE_LOCKS:
                return not _take(file.fileno(), wait=False)
            holder = fcntl.fcntl(file, fcntl.F_OFD_GETLK, _WHOLE_FILE)
            return bool(struct.unpack_from("h", holder)[0] != fcntl.F_UNLCK)
    except OSError:
        return False


def _take(descriptor: int, wait: bool) -> bool:
    try:
        if _OPEN_FILE_LOCKS:
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK, _WHOLE_FILE)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        raise
    return True

"""A lock on a path, which the system releases when its process ends, even by a kill."""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from jaxpen._files.archive import explain_write_errors, hidden_beside

# A POSIX lock keeps out other processes only, and closing any descriptor of its file releases it.
_HELD: set[Path] = set()
_GUARD = threading.Lock()


@contextlib.contextmanager
def hold_lock(path: Path) -> Iterator[None]:
    """Hold `path` against other processes and threads, through a hidden file beside it.

    Raises:
        ValueError: If another holds it.
    """
    marker = hidden_beside(path, "lock")
    with _GUARD, explain_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = None if marker in _HELD else _acquire(marker)
        if descriptor is None:
            raise ValueError(
                f"{path} is in use by another run that is still going. Wait for that run or stop "
                "it, or give this one a path of its own."
            )
        _HELD.add(marker)
    try:
        yield
    finally:
        with _GUARD:
            _HELD.discard(marker)
            with contextlib.suppress(OSError):
                marker.unlink()
            os.close(descriptor)


def _acquire(marker: Path) -> int | None:
    """Return a descriptor that holds the lock, or None if another process has it."""
    while True:
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        if not _try_lock(descriptor):
            os.close(descriptor)
            return None
        # The last holder may have removed the file between the opening and the locking.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), marker.stat()):
                return descriptor
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            # Unlike flock's, this lock does not live on in the forked workers of a killed run.
            os.lockf(descriptor, os.F_TLOCK, 0)
    except OSError as error:
        # Any other error means that the file system has no locks.
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True

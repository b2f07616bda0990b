"""Writing a file so that a failure leaves the earlier one whole."""

import contextlib
import functools
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before any work is done for it."""
    folder = Path(path).resolve().parent
    if Path(path).exists() and not Path(path).is_file():
        raise FileExistsError(f"{path} is a folder or a device; give the name of a file")
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {folder} first")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {folder} is read-only")


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is complete and on disk.

    It keeps the permissions of the file that it replaces.
    """
    check_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb", opener=functools.partial(_create_like, target)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        message = f"could not write {path} ({error.strerror}); any earlier file there is unchanged"
        raise OSError(error.errno, message) from error
    finally:
        partial.unlink(missing_ok=True)


def _create_like(earlier: Path, path: str, flags: int) -> int:
    if not earlier.exists():
        return os.open(path, flags, 0o666)
    status = earlier.stat()
    mode = stat.S_IMODE(status.st_mode)
    descriptor = os.open(path, flags, 0o600)  # so that nobody opens it before it has its mode
    if os.fstat(descriptor).st_gid != status.st_gid:
        try:
            os.chown(path, -1, status.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # those rights were another group's
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.chmod(path, mode)
    return descriptor

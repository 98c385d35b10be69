"""Files in the state directory, which belong to its owner whoever runs the command."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO


def create(path: Path) -> BinaryIO:
    """Open a file that does not exist yet, and make its folder.

    When root creates the file, the folder's owner gets it, so that the daemon can open it.
    """
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    file, folder = path.open("xb"), path.parent.stat()
    if os.geteuid() == 0:
        with suppress(PermissionError):  # a file system on which root is nobody
            os.fchown(file.fileno(), folder.st_uid, folder.st_gid)
    return file


def save_cache(path: Path, content: bytes) -> None:
    """Write the file atomically. Failure to save a cache is not an error."""
    scratch = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
    with suppress(OSError):
        try:
            with create(scratch) as file:
                file.write(content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)

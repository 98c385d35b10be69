"""Noticing that an operator has changed a file while the daemon runs."""

import hashlib
from pathlib import Path

Version = tuple[int, bytes] | None


def version_of(path: Path) -> Version:
    """Changes when the file is saved or touched. None if it is not a readable file.

    The time alone is not enough: it is coarse, and some tools that copy a file keep it.
    """
    try:
        if not path.is_file():  # a pipe can be read only once
            return None
        with path.open("rb") as file:
            return path.stat().st_mtime_ns, hashlib.file_digest(file, "sha256").digest()
    except OSError:
        return None

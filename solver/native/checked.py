"""Files that end in their own checksum, so that damaged machine code is never run.

A zip archive and a shared library both stay valid with these bytes at their end.
"""

import os
from hashlib import sha256
from pathlib import Path

_LENGTH = sha256().digest_size


def write_checked(path: Path, content: bytes) -> None:
    """Another process sees the whole file or none."""
    partial = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content + sha256(content).digest())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_checked(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[:-_LENGTH]
    return content if sha256(content).digest() == stored[-_LENGTH:] else None

"""Which files make up the configuration, and their order. Later files override earlier files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from adapters.errors import InputError

DEFAULT_PATH = Path("/etc/moacs/moacs.conf")


class Folder(NamedTuple):
    """Stands for its `*.conf` files, in the order of their names."""

    path: Path


Sources = Sequence[Path | Folder]
"""The files and folders, in the order of the command line."""


def files_of(sources: Sources) -> list[Path]:
    """The default file comes first, unless a file is named. Its `.d` folder follows it."""
    additions = DEFAULT_PATH.with_name(f"{DEFAULT_PATH.name}.d")
    files = []
    if all(isinstance(source, Folder) for source in sources):
        files += [DEFAULT_PATH] if _may_exist(DEFAULT_PATH) else []
        files += _in_folder(additions) if _may_exist(additions) else []
    for source in sources:
        if isinstance(source, Folder):
            files += _in_folder(source.path)
            continue
        files.append(source)
        if os.path.realpath(source) == os.path.realpath(DEFAULT_PATH) and _may_exist(additions):
            files += _in_folder(additions)
    return files


def _may_exist(path: Path) -> bool:
    try:
        path.lstat()
    except FileNotFoundError:
        return False
    except OSError:
        pass  # the file may exist, and it is not safe to continue without its exclusions
    return True


def _in_folder(folder: Path) -> list[Path]:
    try:
        found = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"{folder}: {error.strerror}. Check the path and the permissions of this directory."
        ) from None
    # Editors keep their lock files under hidden names.
    return [path for path in found if path.suffix == ".conf" and not path.name.startswith(".")]

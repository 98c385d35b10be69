"""Who runs this command, for the history."""

import os
import pwd
from contextlib import suppress

from adapters.text import printable


def current_user() -> str:
    """Operators run moacs as its service user, through sudo, so that name does not identify them.

    The name is not authenticated: whoever can write the journal can write any name into it.
    """
    return printable(os.environ.get("SUDO_USER") or _account())[:255]


def _account() -> str:
    with suppress(OSError):
        return os.getlogin()  # who logged in, even after `su`
    with suppress(KeyError):
        return pwd.getpwuid(os.getuid()).pw_name
    return f"uid {os.getuid()}"

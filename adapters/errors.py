"""Failures that reach the user as one line, which names the cause and the cure."""

import difflib
import re
from collections.abc import Iterable


class MoacsError(Exception):
    """Something failed. Exit status 1."""


class InputError(MoacsError):
    """A file, flag or option is wrong, and nothing was changed. Exit status 2."""


class CloudError(MoacsError):
    """A call to the cloud failed."""


class Unavailable(CloudError):
    """The call had no effect, and may work later."""


class Refused(CloudError):
    """The cloud understood the call and said no."""


class HostNotFound(Refused):
    """Nova looks for a migration's destination only in the server's own cell."""


class Forbidden(CloudError):
    """This user may not make the call, however long we wait."""


class Unclear(CloudError):
    """A write got no clear answer: it may or may not have happened."""


class Interrupted(CloudError):
    """Long work was given up, because it is time to stop."""


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    matches = difflib.get_close_matches(word[:100], list(known), 1, cutoff)
    return matches[0] if matches else None


def did_you_mean(word: str, known: Iterable[str], otherwise: str = "") -> str:
    match = nearest(word, known)
    return f"Did you mean {match!r}?" if match else otherwise


def without_secrets(text: str) -> str:
    """Blank the passwords of any URLs in the text."""
    text = re.sub(r"(://[^/:@\s]*:)\S*@", r"\1***@", text)
    return re.sub(r"(?i)((?:password|passwd|token|secret)=)[^&\s]+", r"\1***", text)


def brief(error: object, limit: int = 300) -> str:
    """Someone else's message, made fit for one line of ours."""
    text = " ".join(without_secrets(str(error)[:10_000]).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"

"""Failures that the user sees as one line, which names the cause and the remedy."""

import difflib
import re
from collections.abc import Iterable
from urllib.parse import quote, unquote_plus

_SECRET_KEY = r"(?:password|passwd|token|secret)="
_ADDRESS = re.compile(  # all that follows the login in a URL
    r"(?P<host>\[[\w:.%]+\]|[\w.-]*)(?::(?P<port>[0-9]{1,5}))?"
    r"(?P<path>/[^?@]*)?(?:\?[\w.-]+=.*)?"
)


class MoacsError(Exception):
    """Something failed. Exit status 1."""


class InputError(MoacsError):
    """A file, flag or option is wrong, and nothing was changed. Exit status 2."""


class CloudError(MoacsError):
    """A call to the cloud failed."""


class Unavailable(CloudError):
    """The call had no effect, and may work later."""


class Refused(CloudError):
    """The cloud understood the call and refused it."""


class HostNotFound(Refused):
    """Nova looks for a migration's destination only in the server's own cell."""


class Forbidden(CloudError):
    """This user does not have permission for the call. Waiting does not help."""


class Unclear(CloudError):
    """A write got no clear answer: it may or may not have happened."""


class Interrupted(CloudError):
    """A long task was abandoned, because the process must stop."""


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    matches = difflib.get_close_matches(word[:100], list(known), 1, cutoff)
    return matches[0] if matches else None


def did_you_mean(word: str, known: Iterable[str], otherwise: str = "") -> str:
    match = nearest(word, known)
    return f"Did you mean {match!r}?" if match else otherwise


def without_secrets(text: str) -> str:
    """Blank the passwords of any URLs in the text. For a URL that is known, use `SecretUrl`."""
    # Text after the colon that is not a port is a password. It may have spaces, or be truncated.
    text = re.sub(r"(://[^/:\s\[]*:)(?!\*\*\*|[0-9]{1,5}\b)(?:.*(?=@)|\S+)", r"\1***", text)
    text = re.sub(r"(://[^/:\s]*:)\S*@", r"\1***@", text)
    return re.sub(rf"(?i)({_SECRET_KEY})[^&\s]+", r"\1***", text)


class SecretUrl:
    """A URL from the configuration, whose password may contain any character, unescaped.

    Libraries end a password at its first @, /, ? or #, and then quote the remainder as a host. A
    comment may also have truncated the line within the password. So `name` shows an address only if
    the address is very unlikely to be part of a password.
    """

    def __init__(self, url: str) -> None:
        self.scheme, _, rest = url.partition("://")
        # The address starts at the beginning, or after an @. A file's path has no login.
        starts = [0, *(at.end() for at in re.finditer("@", rest) if not rest.startswith("/"))]
        valid = [found for start in starts if (found := _ADDRESS.fullmatch(rest, start))]
        best = max(valid, key=_is_surely_an_address, default=None)
        start = best.start() if best else starts[-1]
        self.address = rest[start:]
        self.user, colon, password = rest[: max(start - 1, 0)].partition(":")
        self.password = password if colon else None

        shown, *secret = re.split(f"(?i)({_SECRET_KEY})", self.address, maxsplit=1)
        may_be_cut = ":" in rest.partition("?")[0] and not rest.startswith("/")
        is_sure = not may_be_cut or (best and len(valid) == 1 and _is_surely_an_address(best))
        if is_sure:
            # A login with no colon is often a password.
            login = f"{self.user}:***@" if colon else "***@" if self.user else ""
            self.name = f"{self.scheme}://{login}{shown}{secret[0] + '***' if secret else ''}"
            # An unescaped & makes further options out of the rest of a password.
            self._doubtful = secret[1].partition("&")[2] if secret else ""
        else:
            user, _, after = rest.partition(":")
            self.name = f"{self.scheme}://{user}:***"
            self._doubtful = self.address if colon else after

    @property
    def escaped(self) -> str:
        """As libraries read it. Escapes that the password already has are kept."""
        login = self.user
        if self.password is not None:
            login += f":{quote(self.password, safe='%')}"
        return f"{self.scheme}://{login}{'@' if login else ''}{self.address}"

    def hide_in(self, error: object) -> str:
        """A library's message about this URL, without what may be a piece of the password."""
        text = str(error)
        pieces = set(re.findall(r"[^\W_]+", f"{self._doubtful} {unquote_plus(self._doubtful)}"))
        if not pieces:
            return text
        patterns = [
            piece if len(piece) > 3 else rf"(?<![^\W_]){piece}(?![^\W_])"
            for piece in sorted(pieces, key=len, reverse=True)
        ]
        # A name that is not ASCII is quoted in one of these encodings.
        encoded = r"xn--[\w-]+|(?:%[0-9a-f]{2})+|\\[xu][0-9a-f]+"
        return re.sub("|".join([encoded, *patterns]), "***", text, flags=re.IGNORECASE)


def _is_surely_an_address(found: re.Match[str]) -> bool:
    host, port, path = found["host"], found["port"], found["path"]
    is_literal = re.fullmatch(r"localhost|\[.*|[0-9]+(\.[0-9]+){3}", host)
    return bool(is_literal or path or (host and port))


def brief(error: object, limit: int = 300) -> str:
    """Another program's message as one short line, without passwords."""
    text = " ".join(without_secrets(str(error)[:10_000]).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"

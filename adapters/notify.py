"""Sending a notification. The URLs are secrets, so no error may quote a library's message."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any, Protocol

import requests

from adapters.errors import InputError, MoacsError
from adapters.text import printable

Message = dict[str, Any]
"""An event as JSON. It has at least `text`, `cloud`, `remedy` and `url`."""

_TIMEOUT_SECONDS = 10
_ABOUT_THE_MESSAGE = (400, 413, 422)
_MOST_LINES, _LONGEST_LINE = 20, 600
# Chat services make mentions and links of these characters, even in plain text.
_LOOK_ALIKE = str.maketrans("<>@", "\u2039\u203a\uff20")


class NotDelivered(MoacsError):
    """A later attempt may work."""


class Unwanted(NotDelivered):
    """The receiver refuses this message, and may take the next one."""


class Receiver(Protocol):
    name: str  # for people; it has no part of the URL
    key: str  # for the journal; it stays the same when other URLs are added or removed
    at_once: int  # the most messages in one call of `send`

    def send(self, messages: Sequence[Message]) -> None:
        """Raises NotDelivered."""


class Webhook:
    name, at_once = "[notify] webhook", 1

    def __init__(self, url: str) -> None:
        try:
            requests.Request("POST", url).prepare()
        except ValueError:
            raise InputError(
                "[notify] webhook is not a valid URL. Check its host and port."
            ) from None
        self._url, self.key = url, _key_of(url)

    def send(self, messages: Sequence[Message]) -> None:
        (message,) = messages
        try:
            # A redirect would turn the POST into a GET. The body of the answer is never read.
            with requests.post(
                self._url,
                json=message,
                timeout=_TIMEOUT_SECONDS,
                allow_redirects=False,
                stream=True,
            ) as reply:
                status = reply.status_code
        except (OSError, ValueError) as error:
            raise NotDelivered(f"the receiver cannot be reached ({type(error).__name__})") from None
        if not 200 <= status < 300:
            failure = Unwanted if status in _ABOUT_THE_MESSAGE else NotDelivered
            raise failure(f"the receiver answered {status}")


class Chat:
    """Chat or e-mail, through Apprise. Events that come together make one message."""

    at_once = 1000

    def __init__(self, url: str, number: int) -> None:
        try:
            import apprise
        except ImportError:
            raise InputError(
                "[notify] urls needs Apprise. Install moacs-operator[notify]."
            ) from None
        self.name, self._plain_text = f"entry {number} of [notify] urls", apprise.NotifyFormat.TEXT
        self._service = apprise.Apprise(asset=apprise.AppriseAsset(app_id="moacs"))
        if not self._service.add(url) or len(self._service) != 1:
            raise InputError(
                f"Apprise does not accept {self.name}. Try that URL with the "
                "command `apprise --dry-run -vv -b test URL`."
            )
        self.key = _key_of(url)
        for each in self._service:  # after a timeout, the message is sent a second time
            each.socket_read_timeout = max(each.socket_read_timeout, _TIMEOUT_SECONDS)

    def send(self, messages: Sequence[Message]) -> None:
        lines = [
            _defused(" ".join(filter(None, (each["text"][:_LONGEST_LINE], each["remedy"]))))
            for each in messages[:_MOST_LINES]
        ]
        if len(messages) > _MOST_LINES:
            lines.append(f"And {len(messages) - _MOST_LINES:,} more. See `moacs history`.")
        first = messages[0]
        title = _defused(f"moacs on {first['cloud']}" if first["cloud"] else "moacs")
        body = "\n".join([*lines, *filter(None, [first["url"]])])
        if not self._service.notify(body, title, body_format=self._plain_text):
            raise NotDelivered("the service refused the message, or cannot be reached")


def receivers(webhook: str, urls: str) -> list[Receiver]:
    """Sends nothing. Raises InputError. A URL may contain a comma, but no space."""
    entries = re.sub(r",(?=\s|$|\w+://)", " ", urls).split()
    chats = [Chat(url, number) for number, url in enumerate(entries, 1)]
    return [Webhook(webhook), *chats] if webhook else [*chats]


def _key_of(url: str) -> str:
    """A slow hash, because the URL may have a weak password."""
    return hashlib.pbkdf2_hmac("sha256", url.encode(), b"moacs", 100_000, dklen=8).hex()


def _defused(text: str) -> str:
    """Any tenant can name a server, so a name must not call a channel or become a link."""
    return re.sub(r"(?<=:)(?=//)|(?<=\])(?=\()", " ", printable(text).translate(_LOOK_ALIKE))

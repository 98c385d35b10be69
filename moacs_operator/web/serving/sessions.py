"""Who is signed in to the web page.

The cookie has only a random id. Browsers send cookies to every port of a host, so a cookie with the
Keystone token would give that token to other services.
"""

import secrets
import threading

import flask
from flask.sessions import SecureCookieSessionInterface

_MOST_SESSIONS = 1000


class Sessions:
    def __init__(self) -> None:
        self._tokens: dict[str, str] = {}  # the oldest first
        self._mutex = threading.Lock()

    def begin(self, token: str) -> None:
        self.end()
        id_ = flask.session["id"] = secrets.token_urlsafe(32)
        with self._mutex:
            self._tokens[id_] = token
            if len(self._tokens) > _MOST_SESSIONS:
                del self._tokens[next(iter(self._tokens))]

    def token(self) -> str | None:
        return self._tokens.get(flask.session.get("id", ""))

    def end(self) -> None:
        with self._mutex:
            self._tokens.pop(flask.session.get("id", ""), None)
        flask.session.clear()


class Cookies(SecureCookieSessionInterface):
    def get_cookie_path(self, app: flask.Flask) -> None:  # type: ignore[override]
        """The browser then takes the folder of the page, wherever a reverse proxy has put it."""

    def get_cookie_secure(self, app: flask.Flask) -> bool:
        """A false header could only make the cookie stricter, so any proxy may send it."""
        request = flask.request
        return request.is_secure or request.headers.get("X-Forwarded-Proto", "").startswith("https")

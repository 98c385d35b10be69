"""The way of each request: its size, its token, the policy, its arguments, and then its route."""

import secrets
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIEnvironment

import flask
import msgspec
import structlog
from flask import Response, request
from flask_wtf.csrf import validate_csrf
from werkzeug.exceptions import Forbidden, HTTPException, MethodNotAllowed, RequestEntityTooLarge
from wtforms import ValidationError

from adapters.errors import CloudError, InputError, MoacsError, brief
from adapters.openstack.client.keystone import NotSignedIn
from adapters.text import storable
from moacs_operator.journal.database import JournalError
from moacs_operator.web import api
from moacs_operator.web.backend import Backend, Busy
from moacs_operator.web.openapi import Failure, Problem
from moacs_operator.web.pages import frame
from moacs_operator.web.pages.routes import ROUTES as PAGES
from moacs_operator.web.pages.sign_in import sign_out
from moacs_operator.web.route import Call, Route
from moacs_operator.web.serving.sessions import Cookies, Sessions

log = structlog.get_logger()

ROUTES = (*api.ROUTES, *PAGES)
LARGEST_BODY = 64 * 1024
_TURN_SECONDS = 20
_STATUS: dict[type[MoacsError], int] = {
    NotSignedIn: 401,
    InputError: 400,
    Busy: 429,
    JournalError: 503,
    CloudError: 503,
    MoacsError: 409,
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": frame.SECURITY_POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


class App:
    """A WSGI application. `backend` gives the objects of the present configuration."""

    def __init__(self, backend: Callable[[], Backend], cookie: str = "moacs") -> None:
        self._backend, self._sessions = backend, Sessions()
        # Reads take turns. Python runs one thread at a time, and the daemon's own threads would
        # otherwise get only a small share of that time.
        self._turn = threading.Lock()
        self.flask = app = flask.Flask(__name__, static_folder=None)
        app.secret_key, app.session_interface = secrets.token_bytes(32), Cookies()
        app.config.update(
            MAX_CONTENT_LENGTH=LARGEST_BODY + 1,  # a chunked body is cut off there
            PROVIDE_AUTOMATIC_OPTIONS=False,
            SESSION_COOKIE_NAME=cookie,
            SESSION_COOKIE_SAMESITE="Lax",  # so that the link in a notification works
            WTF_CSRF_TIME_LIMIT=None,  # it lasts as long as the session
        )
        app.url_map.merge_slashes = False
        for route in ROUTES:
            path, name = route.path.replace("{", "<").replace("}", ">"), route.method + route.path
            app.add_url_rule(path, name, partial(self._answer, route), methods=[route.method])
        app.register_error_handler(Exception, self._refuse)
        app.after_request(_with_headers)

    def __call__(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        """All links are relative, so a proxy may pass on its sub-path, or remove it."""
        public, path = urlsplit(self._backend().config.api.url), environ.get("PATH_INFO", "")
        if prefix := public.path.rstrip("/"):
            if path == prefix and not any(route.path == path for route in ROUTES):
                return flask.redirect(f"./{prefix.rpartition('/')[2]}/")(environ, start)
            if path.startswith(f"{prefix}/"):
                environ["PATH_INFO"] = path.removeprefix(prefix)
        if public.scheme == "https":
            environ["wsgi.url_scheme"] = "https"
        return self.flask(environ, start)

    def _answer(self, route: Route, **in_path: str) -> Response:
        if len(request.get_data()) > LARGEST_BODY:
            raise RequestEntityTooLarge
        flask.g.sessions = self._sessions
        try:
            call = flask.g.call = self._admit(route)
        except CloudError:  # a person must be able to leave a shared computer
            if route.handle is not sign_out:
                raise
            call = self._admit(replace(route, right=None))
        arguments = _arguments(route, in_path)
        if route.method == "POST":  # such as a pause, which must not wait behind reads
            return _response(route, call, arguments)
        if not self._turn.acquire(timeout=_TURN_SECONDS):
            raise Busy("moacs is answering too many requests. Try again in a moment.")
        try:
            return _response(route, call, arguments)
        finally:
            self._turn.release()

    def _admit(self, route: Route) -> Call:
        """A browser sends its cookie by itself, so the API ignores it, and a form needs more."""
        backend, token = self._backend(), request.headers.get("X-Auth-Token", "")
        is_by_cookie = not (_is_for_the_api() or token)
        call = Call(backend, "", frozenset())
        if route.right:
            user = backend.keystone.check((self._sessions.token() or "") if is_by_cookie else token)
            call = flask.g.call = Call(backend, user.name, backend.policy.rights_of(user))
            if route.right not in call.rights:
                raise Forbidden(
                    f"The policy rule {route.right} does not allow this. By default, it needs the "
                    "admin role."
                )
        if route.method == "POST" and (is_by_cookie or not route.right):
            try:
                validate_csrf(request.form.get("csrf"))
            except ValidationError:
                raise Forbidden(
                    "Nothing was changed, because the form was too old or came from another site. "
                    "Load the page again, and allow its cookie."
                ) from None
        return call

    def _refuse(self, error: Exception) -> Response:
        status, message = _meaning(error)
        if _is_for_the_api():
            response = _json(Failure(Problem(status, HTTPStatus(status).phrase, message)), status)
        else:
            call = flask.g.get("call") or Call(self._backend(), "", frozenset())
            response = frame.refusal(call, status, message)
        if status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = "Keystone"
        elif status in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE):
            response.headers["Retry-After"] = "5"
        elif isinstance(error, MethodNotAllowed):
            response.headers["Allow"] = ", ".join(error.valid_methods or ())
        return response


def _is_for_the_api() -> bool:
    return request.path.partition("/")[2].partition("/")[0] == "v1"


def _arguments(route: Route, in_path: dict[str, str]) -> Any:
    try:
        if not _is_for_the_api():
            given = request.args.to_dict() | request.form.to_dict()
            known = given.keys() & set(route.takes.__struct_fields__)
            return msgspec.convert({key: given[key] for key in known}, route.takes, strict=False)
        if route.method == "GET":
            return msgspec.convert(request.args.to_dict() | in_path, route.takes, strict=False)
        if request.args:  # a client that sends ?dry_run=true must not get a drain
            raise InputError("This route takes its arguments as JSON, and not in the query.")
        return msgspec.json.decode(request.get_data() or b"{}", type=route.takes)
    except (ValueError, RecursionError, msgspec.MsgspecError) as error:
        raise InputError(
            f"The request is not valid: {brief(error)}. /v1/openapi.json describes the API."
        ) from None


def _response(route: Route, call: Call, arguments: Any) -> Response:
    result = route.handle(call, arguments)
    if route.method == "POST" and call.user:
        log.info("An operator used the API or the web page", user=call.user, route=route.path)
    return result if isinstance(result, Response) else _json(result, route.status)


def _json(value: object, status: int) -> Response:
    return Response(msgspec.json.encode(value), status, mimetype="application/json")


def _meaning(error: Exception) -> tuple[int, str]:
    if isinstance(error, RequestEntityTooLarge):
        return 413, f"The request is larger than {LARGEST_BODY // 1024} KiB."
    if isinstance(error, HTTPException):
        return error.code or 400, error.description or ""
    if isinstance(error, MoacsError):
        status = next(code for kind, code in _STATUS.items() if isinstance(error, kind))
        return status, storable(str(error))
    log.exception("A bug in moacs. Please report it", route=request.endpoint, exc_info=error)
    return 500, "This is a bug in moacs. The daemon's log has the details. Please report it."


def _with_headers(response: Response) -> Response:
    response.headers.update(_HEADERS)
    return response

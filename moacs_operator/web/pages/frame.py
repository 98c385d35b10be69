"""What surrounds each page, and the helpers of the templates."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from http import HTTPStatus
from urllib.parse import quote, urlencode

import flask
from flask import Response, request
from flask_wtf.csrf import generate_csrf
from markupsafe import Markup

from adapters.text import count
from moacs_operator.journal.database import JournalError
from moacs_operator.policy.cloud.holds import ALARMS, Holds, Kind
from moacs_operator.report.templates import allowed, environment, style, text_of
from moacs_operator.web.policy import Right
from moacs_operator.web.route import Call

_PACKAGE = "moacs_operator.web.html"
# They are part of each page, so that the sign-in page needs no further route without a token.
_STYLE, _SCRIPT = style() + text_of("app.css", _PACKAGE), text_of("live.js", _PACKAGE)
SECURITY_POLICY = (
    f"default-src 'none'; style-src {allowed(_STYLE)}; script-src {allowed(_SCRIPT)}; "
    "connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))
_TITLES = {
    **dict.fromkeys((400, 405, 409, 413), "Nothing was changed"),
    403: "This is not allowed",
    404: "This page does not exist",
}
_LOCAL = re.compile(r"[a-z-]*(\?[!-~]*)?")


def page(call: Call, name: str, code: int = 200, /, **values: object) -> Response:
    backend, holds, waiting = call.backend, Holds(), None
    may_read, sight, journal = Right.READ in call.rights, backend.seen.sight, backend.journal
    if may_read:
        with suppress(JournalError):  # the page itself says so
            holds = journal.holds(Kind.PAUSED, Kind.PAUSE_WAIVED, *ALARMS)
            waiting = journal.approvals.waiting()
    now = backend.now()
    html = (
        environment(_PACKAGE)
        .get_template(f"{name}.html")
        .render(
            style=_STYLE,
            script=_SCRIPT,
            csrf=generate_csrf(),
            user=call.user if may_read else "",
            may={right.name.lower(): right in call.rights for right in Right},
            paused=holds.get(Kind.PAUSED),
            is_pause_waived=bool(holds.of_kind(Kind.PAUSE_WAIVED)),
            alarm_count=sum(hold.kind in ALARMS for hold in holds.all),
            is_of_a_form=request.method == "POST",
            plan_waits=waiting and not waiting.is_approved,
            sight=sight if may_read else None,
            sight_error=backend.seen.error,
            is_dry_run=backend.config.run.dry_run,
            # The script asks for the same page again, and a message is meant for one person's look.
            messages=[] if "X-Refresh" in request.headers else flask.get_flashed_messages(),
            here=here(),
            refresh=_refresh(name, code),
            link=link,
            when=partial(_when, now),
            prose=backend.seen.prose.as_html,
            **values,
        )
    )
    return Response(html, code, mimetype="text/html")


def go(address: str, message: str = "") -> Response:
    """After an action, so that loading the page again does not repeat the action."""
    if message:
        flask.flash(message)
    return Response(status=HTTPStatus.SEE_OTHER, headers={"Location": f"./{address}"})


def refusal(call: Call, status: int, message: str) -> Response:
    if status == HTTPStatus.UNAUTHORIZED:
        ended = "Your session has ended. Sign in again." if _had_session() else ""
        lost = " Your last action was not carried out." if request.method == "POST" else ""
        return sign_in_page(call, status, (ended + lost).strip(), here())
    if request.path == "/sign-in":
        return sign_in_page(call, status, message, request.args.get("back", ""))
    way_back = "../" * (request.path.count("/") - 1) or "./"
    way_back += here() if request.method == "POST" else ""
    other = "The action failed" if request.method == "POST" else "moacs cannot answer now"
    title = _TITLES.get(status, other)
    return page(call, "refusal", status, title=title, message=message, way_back=way_back)


def sign_in_page(call: Call, status: int, message: str, back: str, **kept: str) -> Response:
    """`kept` has what the person typed, apart from secrets."""
    stranger = Call(call.backend, "", frozenset())
    return page(stranger, "sign_in", status, message=message, back=back, kept=kept)


def link(path: str, /, **query: object) -> str:
    """Relative, so that it fits any reverse proxy. Names go into the query, where any text fits."""
    given = {key: value for key, value in query.items() if value not in (None, "", False)}
    return path + (f"?{urlencode(given, quote_via=quote, errors='replace')}" if given else "")


def here() -> str:
    """The page to come back to. The answer to a form cannot be loaded again."""
    if request.method == "POST":
        return back if _LOCAL.fullmatch(back := request.args.get("back", "")) else ""
    return (
        link(request.path.removeprefix("/"), **request.args.to_dict()) if request.url_rule else ""
    )


def _refresh(name: str, code: int) -> str | None:
    """A question must stay as it was read, and a form must not be sent again."""
    if request.method != "GET" or name.startswith("ask_"):
        return None
    if code in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE):
        return "failed"
    return "live" if code == HTTPStatus.OK else None


def _had_session() -> bool:
    """After a restart of the daemon, the cookie is still there, but cannot be read."""
    name = flask.current_app.config["SESSION_COOKIE_NAME"]
    return "id" in flask.session or (name in request.cookies and not flask.session)


def _when(now: float, time: float | str, *, exact: bool = False) -> Markup:
    """A time of the journal or of JSON, as "5 minutes ago" or as its date."""
    moment = (
        datetime.fromisoformat(time).replace(tzinfo=UTC)
        if isinstance(time, str)
        else datetime.fromtimestamp(time, UTC)
    )
    ahead = moment.timestamp() - now
    span = next(
        (count(round(abs(ahead) / size), unit) for unit, size in _UNITS if abs(ahead) >= size),
        "less than a minute",
    )
    relative, date = f"in {span}" if ahead > 0 else f"{span} ago", f"{moment:%Y-%m-%d %H:%M:%S}"
    shown, hidden = (date, "UTC") if exact else (relative, f"{date} UTC")
    return Markup('<time datetime="{}" title="{}">{}</time>').format(
        f"{moment:%Y-%m-%dT%H:%M:%SZ}", hidden, shown
    )

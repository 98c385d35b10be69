"""Signing in and out. A page that needs a token shows the sign-in form in its place."""

from contextlib import suppress
from typing import Annotated

import flask
import structlog
from flask import Response
from msgspec import Meta, Struct

from adapters.errors import CloudError
from adapters.openstack.client.keystone import NotSignedIn, User
from moacs_operator.web.pages.frame import go, here, sign_in_page
from moacs_operator.web.policy import Right
from moacs_operator.web.route import Call, Nothing, Text

log = structlog.get_logger()

Secret = Annotated[str, Meta(max_length=4096)]
_NOT_ALLOWED = (
    "This user may not use moacs. By default, it needs the admin role in the project that you name."
)


class SignIn(Struct, frozen=True):
    user: Text = ""
    password: Secret = ""
    project: Text = ""
    domain: Text = ""
    project_domain: Text = ""
    id: Text = ""  # of an application credential
    secret: Secret = ""


def form(call: Call, _: Nothing) -> Response:
    return sign_in_page(call, 200, "", "")


def sign_in(call: Call, given: SignIn) -> Response:
    kept = {
        key: getattr(given, key) for key in ("user", "project", "domain", "project_domain", "id")
    }
    try:
        user = _user(call, given)
    except NotSignedIn as refusal:
        # Without the name, because people sometimes type their password there.
        log.warning("Keystone refused a sign-in", client=flask.request.remote_addr)
        return sign_in_page(call, 401, str(refusal), here(), **kept)
    if Right.READ not in call.backend.policy.rights_of(user):
        return sign_in_page(call, 403, _NOT_ALLOWED, here(), **kept)
    flask.g.sessions.begin(user.token)
    log.info("An operator signed in", user=user.name, client=flask.request.remote_addr)
    return go(here())


def sign_out(call: Call, _: Nothing) -> Response:
    token = flask.g.sessions.token()
    flask.g.sessions.end()
    with suppress(CloudError):  # only this process knew the token
        if token:
            call.backend.keystone.revoke(token)
    return go("sign-in", "You have signed out.")


def _user(call: Call, given: SignIn) -> User:
    keystone, domain = call.backend.keystone, given.domain.strip() or "Default"
    if given.id:
        return keystone.sign_in_as_application(given.id.strip(), given.secret.strip())
    project, project_domain = given.project.strip() or "admin", given.project_domain.strip()
    return keystone.sign_in(
        given.user.strip(), given.password, domain, project, project_domain or domain
    )

"""Checking other people's tokens, and signing them in.

No answer is cached, so a revoked token stops working at once. keystonemiddleware would go on
accepting it for five minutes.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import keystoneauth1.exceptions as auth_errors
from keystoneauth1 import access
from keystoneauth1.identity import v3
from keystoneauth1.session import Session
from openstack.connection import Connection

from adapters.errors import InputError, MoacsError, Unavailable

_TIMEOUT_SECONDS = 10
_TOKEN = re.compile(r"[!-~]{1,8192}")
_REFUSALS = (auth_errors.BadRequest, auth_errors.Unauthorized, auth_errors.NotFound)


class NotSignedIn(MoacsError):
    """The token or the credentials are missing, wrong, expired or revoked."""


@dataclass(frozen=True)
class User:
    name: str
    credentials: dict[str, Any]  # with the names that oslo.policy rules use
    token: str = field(repr=False)


class Keystone:
    def __init__(self, connection: Connection) -> None:
        """It uses the connection's credentials. Its own session never waits for a rate limit."""
        own, url = connection.session, connection.config.get_auth_args().get("auth_url")
        if not url:
            raise InputError("[api] needs Keystone, but the credentials of moacs have no auth_url.")
        self._url = url.rstrip("/").removesuffix("/v3") + "/v3"
        self._session = Session(
            own.auth, verify=own.verify, cert=own.cert, timeout=_TIMEOUT_SECONDS
        )

    def check(self, token: str) -> User:
        """Raises NotSignedIn or Unavailable."""
        if not _TOKEN.fullmatch(token):
            raise NotSignedIn("The request needs a Keystone token in the header X-Auth-Token.")
        with _answering():
            try:
                reply = self._about(token, "GET")
            except auth_errors.Unauthorized:  # moacs's own credentials
                reply = None
            # The user of a dry run may not check others' tokens, but a token may check itself.
            if reply is None or reply.status_code in (401, 403):
                reply = self._about(token, "GET", as_itself=True)
            if reply.status_code in (400, 401, 403, 404):
                raise NotSignedIn("The token is not valid, has expired or was revoked.")
            if not reply.ok:
                raise auth_errors.from_response(reply, "GET", "/auth/tokens")
            return _user(access.create(body=reply.json()), token)

    def sign_in(
        self, name: str, password: str, domain: str, project: str, project_domain: str
    ) -> User:
        return self._sign_in(
            v3.Password(
                self._url,
                username=name,
                password=password,
                user_domain_name=domain,
                project_name=project,
                project_domain_name=project_domain,
                include_catalog=False,
            ),
            "Keystone refused the sign-in. Check the user, password, project and domain.",
        )

    def sign_in_as_application(self, id_: str, secret: str) -> User:
        return self._sign_in(
            v3.ApplicationCredential(
                self._url,
                application_credential_id=id_,
                application_credential_secret=secret,
                include_catalog=False,
            ),
            "Keystone refused the application credential. Check its id and its secret.",
        )

    def revoke(self, token: str) -> None:
        with _answering():
            self._about(token, "DELETE", as_itself=True)

    def _sign_in(self, plugin: v3.Auth, refusal: str) -> User:
        with _answering():
            try:
                token = plugin.get_token(self._session)
            except auth_errors.MissingAuthMethods:
                raise NotSignedIn(
                    "This user needs a second factor. Sign in with an application credential."
                ) from None
            except (*_REFUSALS, auth_errors.Forbidden, auth_errors.AuthorizationFailure):
                raise NotSignedIn(refusal) from None
        return self.check(token or "")

    def _about(self, token: str, method: str, *, as_itself: bool = False) -> Any:
        """Keystone refuses a token with access rules here, since moacs does not enforce them."""
        return self._session.request(
            f"{self._url}/auth/tokens?nocatalog",
            method,
            headers={"X-Subject-Token": token} | ({"X-Auth-Token": token} if as_itself else {}),
            authenticated=not as_itself,
            raise_exc=False,
            log=False,
        )


@contextmanager
def _answering() -> Iterator[None]:
    try:
        yield
    except (auth_errors.ClientException, OSError, ValueError, KeyError) as error:
        raise Unavailable(
            f"moacs cannot ask Keystone ({type(error).__name__}). Try again later, or use the "
            "commands on the controller."
        ) from None


def _user(token: Any, text: str) -> User:
    is_default = token.user_domain_id == "default"
    credentials = {
        "roles": token.role_names,
        "user_id": token.user_id,
        "user_domain_id": token.user_domain_id,
        "project_id": token.project_id,
        "project_domain_id": token.project_domain_id,
        "domain_id": token.domain_id,
        "system_scope": "all" if token.system_scoped else None,
        "is_admin_project": token.is_admin_project,
    }
    name = token.username if is_default else f"{token.username}@{token.user_domain_name}"
    return User(name, credentials, text)

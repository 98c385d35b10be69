"""The API and the web page need the extra `api`, so only this file imports them, and late."""

import os
from importlib.util import find_spec
from typing import TYPE_CHECKING

from adapters.errors import InputError
from moacs_operator.config.file import credential
from moacs_operator.config.options import Config

if TYPE_CHECKING:
    from moacs_operator.web.serving.service import WebService


def open_web(config: Config, os_cloud: str | None) -> "WebService | None":
    if not config.api.listen:
        return None
    require_extra("[api] listen")
    from moacs_operator.web.serving.service import WebService

    return WebService(config, os_cloud)


def check_web(config: Config) -> None:
    """What can be checked without the credentials. Raises InputError."""
    if config.api.listen:
        require_extra("[api] listen")
        from moacs_operator.web.policy import Policy
        from moacs_operator.web.serving.server import tls_of

        Policy(config.api.policy_file)
        # Only the service can read its systemd credentials, and not even its ExecReload command.
        names = filter(None, (config.api.cert_file, config.api.key_file))
        if all(name.startswith("/") or os.access(credential(name), os.R_OK) for name in names):
            tls_of(config.api)


def require_extra(user: str) -> None:
    if not all(map(find_spec, ("cheroot", "flask", "flask_wtf", "oslo_policy"))):
        raise InputError(f"{user} needs more packages. Install moacs-operator[api].")

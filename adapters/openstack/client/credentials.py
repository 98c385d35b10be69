"""Read clouds.yaml and OS_* as every OpenStack client does, but never skip an invalid file."""

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import keystoneauth1.exceptions as auth_errors
import openstack.exceptions as sdk_errors
import yaml
from openstack.config.cloud_region import CloudRegion
from openstack.config.loader import CONFIG_FILES, SECURE_FILES, OpenStackConfig
from openstack.connection import Connection

from adapters.errors import InputError, MoacsError, brief
from adapters.identity import CloudId, keystone_of
from adapters.openstack.client.session import Session

_APP_NAME = "moacs-operator"
_CURE = "Name a cloud from clouds.yaml with --os-cloud, or source an openrc file."


def connect(
    cloud: str | None,
    timeout: float,
    *,
    files: Sequence[str] = (),
    region: str | None = None,
    only: dict[str, Any] | None = None,
) -> Connection:
    """Nothing is sent yet.

    The first of `files` that has the cloud is read. With `only`, no file or variable is.
    """
    file = _clouds_file(cloud, files or [usual_file()]) if cloud else None
    try:
        config = OpenStackConfig(
            config_files=[str(file)] if file else None,
            secure_files=[str(file.with_name("secure.yaml")), *SECURE_FILES] if file else None,
            load_yaml_config=not only,
            load_envvars=not only,
            app_name=_APP_NAME,
            session_constructor=Session,
        )
        chosen = config.get_one(
            cloud,
            api_timeout=timeout,
            connect_retries=0,  # the SDK's own retries would send a write twice
            status_code_retries=0,
            # Affects only servers' addresses; avoids a socket that systemd units often forbid.
            force_ipv4=True,
            **{"region_name": region or "", **(only or {})},
        )
        connection = Connection(config=chosen)
        _ = connection.session
    except (sdk_errors.SDKException, auth_errors.ClientException) as error:
        cause = brief(error).rstrip(".") + (f" (reading {file})" if file else "")
        raise InputError(f"moacs found no usable credentials: {cause}. {_CURE}") from None
    except OSError as error:
        raise _refusal(error) from None
    except (AttributeError, KeyError, TypeError, ValueError, yaml.YAMLError):
        raise InputError(
            f"{file or 'clouds.yaml'} does not have the structure that openstacksdk expects. "
            f"{_CURE}"
        ) from None
    return connection


def reconnect(connection: Connection, session: type[Session]) -> Connection:
    """Another connection with the same settings, token and pauses. Nothing is read or sent."""
    config = connection.config
    other = Connection(
        config=CloudRegion(
            name=config.name,
            config=config.config,
            force_ipv4=True,
            auth_plugin=config.get_auth(),
            session_constructor=session,
            app_name=_APP_NAME,
        )
    )
    cast("Session", other.session).rate_limit = cast("Session", connection.session).rate_limit
    return other


def cloud_of(connection: Connection) -> CloudId:
    """Uses only the credentials, and sends no request."""
    config = connection.config
    return CloudId(
        name=config.name if config.name not in ("defaults", "envvars") else "",
        keystone=keystone_of(str(config.get_auth_args().get("auth_url", ""))),
        region=config.get_region_name("compute") or "",
    )


def usual_file() -> str:
    """The one clouds.yaml that openstacksdk would read, if any."""
    readable = (name for name in CONFIG_FILES if os.access(name, os.R_OK))
    return next(readable, "")


def _refusal(error: OSError) -> MoacsError:
    if error.filename:
        return InputError(
            f"{error.filename}: {error.strerror}. Check the path and its permissions."
        )
    message = f"The operating system refused a call by openstacksdk: {error.strerror}."
    if error.errno in (errno.EAFNOSUPPORT, errno.EPERM):
        message += " If moacs runs under systemd, install the units of this release again."
    return MoacsError(message)


def _clouds_file(cloud: str, files: Sequence[str]) -> Path | None:
    """The SDK skips an invalid file, and the next file may use the same name for another cloud."""
    if chosen := os.environ.get("OS_CLIENT_CONFIG_FILE"):
        _clouds_in(chosen)
        return Path(chosen)
    present = [name for name in files if name]
    found = next((name for name in present if cloud in _clouds_in(name)), None)
    return Path(found or present[0]) if present else None


def _clouds_in(name: str) -> list[str]:
    try:
        content = yaml.safe_load(Path(name).read_text())
    except OSError as error:
        raise _refusal(error) from None
    except ValueError:
        raise InputError(
            f"{name}: openstacksdk cannot decode this file. Save it as UTF-8."
        ) from None
    except yaml.YAMLError as error:  # its text quotes the line, which may hold a password
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}" if mark else name
        raise InputError(f"{place}: invalid YAML. Correct the file.") from None
    clouds = content.get("clouds") if isinstance(content, dict) else None
    return list(clouds) if isinstance(clouds, dict) else []
